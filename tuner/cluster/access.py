"""Connect to an existing Ray cluster: check its address, and authenticate with its token."""

import logging
import os
import socket
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from urllib.parse import urlsplit

from trainables.errors import UserError
from tuner.cluster.local_ray import private_settings

REFUSED = "The cluster at {address} needs its own token. Set RAY_AUTH_TOKEN, or RAY_AUTH_TOKEN_PATH."
_GCS_PORT = 6379


def default_token_file() -> Path:
    return Path.home() / ".ray" / "auth_token"


@contextmanager
def authenticated() -> Iterator[None]:
    """Switch on Ray's token mode if the user has a token, since Ray sends one only in that mode."""
    path = os.environ.get("RAY_AUTH_TOKEN_PATH")
    # Ray aborts the process over a token file that it cannot read.
    if path and not os.environ.get("RAY_AUTH_TOKEN") and not _holds_text(Path(path)):
        raise UserError(f"RAY_AUTH_TOKEN_PATH is {path}, which is missing or empty. Give the token's file.")
    has_token = path or os.environ.get("RAY_AUTH_TOKEN") or _holds_text(default_token_file())
    mode = os.environ.get("RAY_AUTH_MODE") or ("token" if has_token else "disabled")
    # A driver takes its address from its node, so it works on any cluster with multi-node support off.
    with private_settings({"RAY_AUTH_MODE": mode}):
        yield


@contextmanager
def attached(address: str) -> Iterator[None]:
    """This process as a driver in the cluster at HOST:PORT, or at `auto` in this machine's."""
    if "://" in address:
        raise UserError(
            f"`run --address` takes the head's HOST:{_GCS_PORT} or auto, and runs on a node of the cluster. "
            "From another machine, use `d2p2 submit --address http://HOST:8265`."
        )
    if address != "auto":
        address = _reachable(address)
    with authenticated(), ExitStack() as cleanup:
        import ray
        from ray.exceptions import AuthenticationError

        if ray.is_initialized():
            raise UserError(
                "This program is already connected to Ray. Leave out `address` to use that cluster."
            )
        cleanup.callback(ray.shutdown)
        try:
            ray.init(address=address, log_to_driver=False, logging_level=logging.CRITICAL)
        except AuthenticationError:
            raise UserError(REFUSED.format(address=address)) from None
        except (ConnectionError, RuntimeError, ValueError) as error:
            raise UserError(
                f"Cannot join the cluster at {address}: {str(error).strip()}\n`run --address` needs a node "
                "of the cluster on this machine, with the same Ray and Python. Otherwise use `d2p2 submit`."
            ) from None
        yield


def _reachable(address: str) -> str:
    """Check that a head answers, and add the default port. Ray would retry a wrong address for minutes."""
    try:
        parts = urlsplit(f"//{address}")
        host, port = parts.hostname or "", parts.port or _GCS_PORT
        with socket.create_connection((host, port), timeout=10) as connection:
            # A head's port greets in HTTP/2 at once. Its dashboard's, the usual mix-up, says nothing.
            connection.settimeout(5)
            connection.recv(1)
    except TimeoutError:
        if not os.environ.get("RAY_USE_TLS"):
            raise UserError(
                f"No Ray head answers at {address}. Give the head's own port, usually {_GCS_PORT}. The "
                "dashboard's, usually 8265, is for `d2p2 submit`."
            ) from None
    except (OSError, ValueError) as error:
        raise UserError(
            f"Cannot reach a Ray head at {address} ({getattr(error, 'strerror', None) or error}). Check "
            "HOST:PORT, and that the head is up."
        ) from None
    return address if parts.port else f"{address}:{port}"


def _holds_text(path: Path) -> bool:
    try:
        return bool(path.read_bytes().strip())
    except OSError:
        return False
