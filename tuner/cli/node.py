"""The command that makes a machine part of a cluster."""

import sys
from typing import Annotated

from typer import Argument, Exit, Option

from trainables.errors import UserError


def node(
    head: Annotated[bool, Option("--head", help="Start a cluster, with Ray's Jobs API.")] = False,
    address: Annotated[
        str | None, Option(metavar="HOST:PORT", help="Join this head, as soon as it answers.")
    ] = None,
    host: Annotated[
        str,
        Option(
            help="The address or name by which other nodes reach this one; 0.0.0.0 works it out. "
            "With any but loopback, Ray listens on every interface."
        ),
    ] = "127.0.0.1",
    port: Annotated[
        int | None, Option(min=1024, max=65535, help="The head's port for nodes; 6379 by default.")
    ] = None,
    jobs_port: Annotated[
        int | None, Option(min=1024, max=65535, help="The head's port for `submit`; 8265 by default.")
    ] = None,
    cpus: Annotated[int | None, Option(min=0, help="The CPUs to offer; all by default.")] = None,
    gpus: Annotated[int | None, Option(min=0, help="The GPUs to offer; all by default.")] = None,
    wait: Annotated[
        int, Option(min=0, metavar="SECONDS", help="How long a worker waits for its head.")
    ] = 600,
    ray_arguments: Annotated[
        list[str] | None, Argument(metavar="[-- ARGUMENT...]", help="Passed on to `ray start`.")
    ] = None,
) -> None:
    """Run one node of a cluster, until Ctrl-C or SIGTERM. It needs a token in $RAY_AUTH_TOKEN."""
    from tuner.cluster import node
    from tuner.cluster.signals import terminable

    if head == (address is not None):
        raise UserError("Give either --head, to start a cluster, or --address HOST:PORT, to join one.")
    if not head and (port or jobs_port):
        raise UserError("--port and --jobs-port are the head's. A worker has the head's port in --address.")
    counts = [f"--num-{kind}={n}" for kind, n in (("cpus", cpus), ("gpus", gpus)) if n is not None]
    arguments = [*counts, *(ray_arguments or [])]
    try:
        with terminable():
            if address is None:
                raise Exit(node.head(host, port or 6379, jobs_port or 8265, arguments))
            raise Exit(node.worker(host, address, wait, arguments))
    except KeyboardInterrupt:
        print("The node has stopped.", file=sys.stderr)
