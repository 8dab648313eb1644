"""What makes `ray start` private. Ray calls `make_private` before it starts any process of the node.

`d2p2 node` sets `SETTINGS`, and the image carries them for KubeRay, which writes its own `ray start`.
"""

import os
import secrets
import sys
import tempfile
from typing import Any

from tuner.cluster.access import default_token_file
from tuner.cluster.local_ray import environment, no_metadata_home

SETTINGS = {
    "RAY_START_HOOK": f"{__name__}.make_private",
    "RAY_AUTH_MODE": "token",
    "RAY_USAGE_STATS_ENABLED": "0",
    # Ray reports that statistics are off. This is no URL, so not even a proxy hears of it.
    "RAY_USAGE_STATS_REPORT_URL": "nowhere",
    # Keeps 127.0.0.1 as it is, and the node's processes from probing a public address to learn their own.
    "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",
}


def make_private(options: Any, head: bool) -> None:
    from ray._private import ray_constants, services

    # `ray start` alone must believe in several nodes, or it would refuse to start a worker.
    ray_constants.ENABLE_RAY_CLUSTER = True
    if host := options.node_ip_address:
        services.node_ip_address_from_perspective = lambda address=None: host
    # Ray takes any /dev/accel* for a TPU, and asks Google's metadata service about it.
    options.resources = {"TPU": 0} | (options.resources or {})
    if not any(argument.startswith("--ray-client-server-port") for argument in sys.argv):
        options.ray_client_server_port = None  # a way in that no sweep uses
    _name_sockets_at_random()
    if head:
        _give_the_dashboard_its_own_home()


def _name_sockets_at_random() -> None:
    """Ray takes the first free name, so two nodes that start together on one machine can take the same."""
    from ray._private.node import Node

    prepare = Node._prepare_socket_file

    def prepare_own(self: Node, socket_path: str, default_prefix: str) -> str:
        # No longer than Ray's own names, since a socket's path has at most 107 characters.
        return prepare(self, socket_path, f"{default_prefix[0]}-{secrets.token_hex(4)}")

    Node._prepare_socket_file = prepare_own  # type: ignore[method-assign]


def _give_the_dashboard_its_own_home() -> None:
    """Keep Ray's dashboard from cloud metadata services. Trials and jobs keep the real home."""
    from ray._private.node import Node

    start = Node.start_api_server

    def start_away_from_home(self: Node, **arguments: Any) -> None:
        away = no_metadata_home(tempfile.mkdtemp(prefix="home", dir=self.get_session_dir_path()))
        if not os.environ.get("RAY_AUTH_TOKEN_PATH") and default_token_file().exists():
            away["RAY_AUTH_TOKEN_PATH"] = str(default_token_file())
        with environment(away):
            start(self, **arguments)

    Node.start_api_server = start_away_from_home  # type: ignore[method-assign]
