"""An embedded Ray that listens on loopback only and contacts nothing."""

import logging
import os
import secrets
import site
import tempfile
import warnings
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, redirect_stdout
from pathlib import Path
from typing import TextIO

from trainables.errors import UserError
from tuner.cluster.resources import torch_has_cuda

# A node dies if its agents take over 15 s to start, as on a cold network disk. Ray has no setting for that.
TOO_SLOW = "timed out during startup"
_PRIVATE = {
    "RAY_USAGE_STATS_ENABLED": "0",
    "RAY_USAGE_STATS_REPORT_URL": "http://127.0.0.1:9/",
    # With multi-node support off, Ray binds to 127.0.0.1, and does not probe a public address for its own.
    "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",
}
# Ray's sockets lie about 70 characters below its temporary folder, and a socket's path has at most 107.
_LONGEST_TEMP = 20


@contextmanager
def environment(values: Mapping[str, str]) -> Iterator[None]:
    """Set environment variables for the length of the block."""
    before = {name: os.environ.get(name) for name in values}
    os.environ.update(values)
    try:
        yield
    finally:
        for name, value in before.items():
            if value is None:
                os.environ.pop(name, None)
            else:
                os.environ[name] = value


def no_metadata_home(folder: str) -> dict[str, str]:
    """Prepare a home folder for Ray's processes, and return the variables that select it.

    Even with statistics off, Ray asks cloud metadata services where it runs, unless its home has this file.
    """
    Path(folder, "ray_bootstrap_config.yaml").write_text("{}")
    return {"HOME": folder, "PYTHONUSERBASE": site.getuserbase()}


@contextmanager
def private_settings(auth: Mapping[str, str]) -> Iterator[None]:
    """Ray in this process reports nothing, probes for no address, and authenticates as `auth` says."""
    with ExitStack() as stack:
        stack.callback(_forget_token)
        stack.enter_context(environment({**_PRIVATE, **auth}))
        from ray._private import ray_constants

        _forget_token()
        # Ray read the multi-node variable when it was imported, which may have been long before.
        stack.callback(setattr, ray_constants, "ENABLE_RAY_CLUSTER", ray_constants.ENABLE_RAY_CLUSTER)
        ray_constants.ENABLE_RAY_CLUSTER = False
        yield


@contextmanager
def connected() -> Iterator[dict[str, str]]:
    """Ray for the length of the block: the caller's own if it is running, else an embedded one.

    Yields the environment variables that trials must set for themselves.
    """
    import ray

    if ray.is_initialized():
        yield {}
        return
    parent = tempfile.gettempdir() if len(tempfile.gettempdir()) <= _LONGEST_TEMP else "/tmp"
    with ExitStack() as stack:
        scratch = stack.enter_context(
            tempfile.TemporaryDirectory(prefix="d2p2", dir=parent, ignore_cleanup_errors=True)
        )
        # The token keeps the machine's other users from running code through the loopback ports.
        auth = {"RAY_AUTH_MODE": "token", "RAY_AUTH_TOKEN": secrets.token_hex(32)}
        stack.enter_context(private_settings(auth))
        stack.callback(ray.shutdown)
        with environment(no_metadata_home(scratch)), _without_extra_processes(), _slow_start_explained():
            ray.init(
                address="local",
                num_gpus=None if torch_has_cuda() else 0,
                include_dashboard=False,
                log_to_driver=False,
                logging_level=logging.ERROR,
                object_store_memory=100 * 2**20,  # trials load their own data, and send only scores
                _temp_dir=scratch,
            )
        yield {"HOME": str(Path.home())}  # trials get the real home back, for their caches


@contextmanager
def silenced(announcements: TextIO) -> Iterator[None]:
    """Silence Ray's logs and warnings, since the sweep reports a trial's errors itself."""
    loggers = [logging.getLogger(name) for name in ("ray", "ray.tune", "ray.train", "ray.air")]
    levels = [logger.level for logger in loggers]
    for logger in loggers:
        logger.setLevel(logging.CRITICAL)
    try:
        # Ray announces a worker's death on standard output, which is for results.
        with warnings.catch_warnings(), redirect_stdout(announcements):
            warnings.filterwarnings("ignore", module=r"ray\.")
            yield
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)


@contextmanager
def _without_extra_processes() -> Iterator[None]:
    """Leave out three processes that a sweep on one machine never uses. `ray.init` has no option for it."""
    from ray._private.node import Node

    with ExitStack() as stack:
        for name in ("start_api_server", "start_monitor", "start_log_monitor"):
            if hasattr(Node, name):
                stack.callback(setattr, Node, name, getattr(Node, name))
                setattr(Node, name, lambda *_, **__: None)
        yield


@contextmanager
def _slow_start_explained() -> Iterator[None]:
    try:
        yield
    except Exception as error:
        if TOO_SLOW not in str(error):
            raise
        raise UserError(
            "Ray took too long to start, as it can on a busy machine or a cold network disk. Nothing was "
            "lost. Run the command again."
        ) from None


def _forget_token() -> None:
    """Ray keeps the first token that it reads for the life of the process."""
    from ray._raylet import AuthenticationTokenLoader  # type: ignore[attr-defined]

    AuthenticationTokenLoader.instance().reset_cache()
