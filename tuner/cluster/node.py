"""One Ray node in the foreground: `ray start --block`, with a token, and contacting only its cluster."""

import os
import sys
import threading
from collections import deque
from collections.abc import Iterable, Sequence
from pathlib import Path

from trainables.errors import UserError
from tuner.cluster import addresses, process_tree
from tuner.cluster.access import default_token_file
from tuner.cluster.local_ray import TOO_SLOW
from tuner.cluster.start_hook import SETTINGS
from tuner.formatting import printable

# With -P, a tuner.py in the working folder cannot shadow the hook.
_START: tuple[str, ...] = (sys.executable, "-P", "-m", "ray.scripts.scripts", "start", "--block")
_START += ("--log-style=pretty", "--log-color=false")
# Ray's fixed ports would collide between two nodes on one machine. With 0 the system picks.
_ANY_PORT = ("--dashboard-agent-listen-port=0", "--min-worker-port=0", "--max-worker-port=0")
_DEFAULTS = {"AUTOSCALER_METRIC_PORT": "0", "DASHBOARD_METRIC_PORT": "0"}
# Ray's options that would undo what was checked here, and ours for each.
_OUR_OPTIONS = {
    "--head": "--head",
    "--address": "--address",
    "--node-ip-address": "--host",
    "--dashboard-host": "--host",
    "--port": "--port",
    "--dashboard-port": "--jobs-port",
}
# The last line that `ray start --block` prints when the node is up.
_UP = "Process exit logs will be saved to: "
_RETRIES = 2


def head(host: str, port: int, jobs_port: int, arguments: Sequence[str]) -> int:
    """Run a head node until it stops, and return the exit status."""
    env = _checked_environment(arguments)
    host = addresses.own(host)
    address = addresses.of_head(host)
    if port == jobs_port:
        raise UserError(f"--port and --jobs-port are both {port}. Give each its own.")
    addresses.require_free(host, port, "--port")
    addresses.require_free(host, jobs_port, "--jobs-port")
    ours = ["--head", f"--node-ip-address={address}", f"--port={port}"]
    ours += ["--include-dashboard=true", f"--dashboard-host={host}", f"--dashboard-port={jobs_port}"]
    ready = f"The head is ready. Workers join at {address}:{port}; submit to http://{address}:{jobs_port}."
    return _run([*ours, *arguments], env, ready)


def worker(host: str, head_address: str, wait: float, arguments: Sequence[str]) -> int:
    """Wait for the head, run a worker node until it stops, and return the exit status."""
    env = _checked_environment(arguments)
    name, port = addresses.split(head_address)
    found, address = addresses.wait_for_head(name, port, addresses.own(host), wait)
    # A head opens its port well before it can take a worker, and Ray gives up after 20 tries.
    env.setdefault("RAY_NUM_REDIS_GET_RETRIES", "120")
    ours = [f"--address={found}:{port}", f"--node-ip-address={address}"]
    return _run([*ours, *arguments], env, f"The worker is ready. It joined {head_address} from {address}.")


def _checked_environment(arguments: Sequence[str]) -> dict[str, str]:
    for argument in arguments:
        if (name := argument.partition("=")[0]) in _OUR_OPTIONS:
            raise UserError(f"{name} cannot be passed on to Ray. Use {_OUR_OPTIONS[name]}, before the `--`.")
    _require_token()
    # Jobs run `python -m tuner`, which must be this installation's.
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ.get("PATH", os.defpath)])
    return _DEFAULTS | dict(os.environ) | SETTINGS | {"PATH": path, "PYTHONUNBUFFERED": "1"}


def _require_token() -> None:
    if os.environ.get("RAY_AUTH_TOKEN", "").strip():
        return
    given = os.environ.get("RAY_AUTH_TOKEN_PATH")
    file = Path(given) if given else default_token_file()
    if file.is_file() and file.read_bytes().strip():
        return
    raise UserError(
        f"A node needs a token, or anyone who reaches its ports could run code. {file} holds none. "
        "Make one with `export RAY_AUTH_TOKEN=$(openssl rand -hex 32)`, and give the same one to every "
        "node and client: in RAY_AUTH_TOKEN, or in a file that RAY_AUTH_TOKEN_PATH names."
    )


def _run(arguments: Sequence[str], env: dict[str, str], ready: str) -> int:
    """The exit status of a node that ended by itself. Ctrl-C and SIGTERM raise KeyboardInterrupt."""
    status, output = _until_it_ends(arguments, env, ready)
    for _ in range(_RETRIES):
        if TOO_SLOW in output:
            print("Ray gave up on a slow start. Starting it again.", file=sys.stderr, flush=True)
            status, output = _until_it_ends(arguments, env, ready)
    if "AuthenticationError" in output:
        raise UserError("The head refused this node's token. Give every node the same one.")
    if status == 2 and "Error: " in output:
        raise UserError(f"`ray start` refused its arguments: {output.rpartition('Error: ')[2].strip()}")
    print(f"{output}The node stopped: Ray ended with status {status}.", file=sys.stderr)
    return 1


def _until_it_ends(arguments: Sequence[str], env: dict[str, str], ready: str) -> tuple[int, str]:
    """Ray's exit status and, if the node never came up, its last lines."""
    held: deque[str] = deque(maxlen=30)
    with process_tree.started([*_START, *_ANY_PORT, *arguments], env) as ray:
        relay = threading.Thread(target=_relay, args=(ray.stdout, held, ready), daemon=True)
        relay.start()
        status = process_tree.wait(ray)
    relay.join(timeout=1)
    return status, "".join(held)


def _relay(lines: Iterable[str], held: deque[str], ready: str) -> None:
    """Hold back Ray's greeting, which recommends `ray stop`, unless the start fails. Pass on the rest."""
    for line in lines:
        if _UP in line:
            held.clear()
            logs = Path(line.partition(_UP)[2].strip()).parent
            print(f"{ready}\nRay's logs: {printable(str(logs))}", file=sys.stderr, flush=True)
            break
        held.append(line)
    for line in lines:
        print(line, end="", file=sys.stderr, flush=True)
