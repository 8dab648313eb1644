"""Bind a port, and serve the application with Uvicorn."""

import errno
import os
import socket
import sys
from contextlib import suppress
from pathlib import Path
from urllib.parse import quote

import uvicorn

from trainables.errors import UserError
from tuner.server.access import TOKEN_VARIABLE, Access
from tuner.server.app import application


def serve(root: Path, host: str, port: int) -> None:
    """Prints the address to open, and answers until interrupted."""
    access = Access.on(host, os.environ.get(TOKEN_VARIABLE))
    app = application(root, access)
    with _bound(host, port) as listener:
        print(address(host, listener.getsockname()[1], access), flush=True)
        print(f"Serving the sweeps under {root}. Ctrl-C stops it.", file=sys.stderr)
        if not access.loopback:
            print("This is plain HTTP: whoever can watch the network can read the token.", file=sys.stderr)
        # The access log would hold the token.
        config = uvicorn.Config(app, access_log=False, log_level="warning", timeout_graceful_shutdown=2)
        with suppress(KeyboardInterrupt):
            uvicorn.Server(config).run([listener])


def address(host: str, port: int, access: Access) -> str:
    name = socket.gethostname() if host in ("", "0.0.0.0", "::") else f"[{host}]" if ":" in host else host
    return f"http://{name}:{port}/" + (f"?token={quote(access.token, safe='')}" if access.token else "")


def _bound(host: str, port: int) -> socket.socket:
    try:
        return socket.create_server((host, port), family=socket.AF_INET6 if ":" in host else socket.AF_INET)
    except OSError as error:
        if error.errno in (errno.EADDRINUSE, errno.EACCES):
            why = "in use" if error.errno == errno.EADDRINUSE else "reserved"
            raise UserError(f"Port {port} is {why}. Choose another --port, or 0 for any free one.") from None
        raise UserError(f"Cannot listen on {host}. Give --host an address of this machine.") from None
