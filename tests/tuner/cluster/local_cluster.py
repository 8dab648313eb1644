"""A real Ray cluster on loopback, started with `d2p2 node`. Plain Python, so that benchmarks can use it."""

import os
import secrets
import shutil
import socket
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from pathlib import Path

import psutil

D2P2 = Path(sys.executable).with_name("d2p2")
SMALL_STORE = f"--object-store-memory={80 * 2**20}"
# Covers the folders before `--` with empty ones, and runs the rest.
_HIDE = 'while [ "$1" != -- ]; do mount -t tmpfs hidden "$1" || exit; shift; done; shift; exec "$@"'


def free_ports(count):
    with ExitStack() as stack:
        held = [stack.enter_context(socket.create_server(("127.0.0.1", 0))) for _ in range(count)]
        return [server.getsockname()[1] for server in held]


def plain_environment():
    """Ours without Ray's settings, which the product must make for itself."""
    return {name: value for name, value in os.environ.items() if not name.startswith(("RAY_", "D2P2_"))}


def until(answer, seconds=240):
    """The first true value of `answer()`."""
    deadline = time.monotonic() + seconds
    while not (value := answer()):
        if time.monotonic() > deadline:
            raise TimeoutError(f"No answer in {seconds} s")
        time.sleep(0.2)
    return value


def alive(processes):
    def lives(process):
        with suppress(psutil.NoSuchProcess):
            return process.is_running() and process.status() != psutil.STATUS_ZOMBIE

    return [process for process in processes if lives(process)]


def family(process):
    """A Popen's process and its descendants."""
    if process.poll() is not None:
        return []
    root = psutil.Process(process.pid)
    return [root, *root.children(recursive=True)]


def kill_family(process):
    """SIGKILL to a Popen's process and its descendants. They are frozen first, so that none says goodbye."""
    frozen = set()
    while running := set(family(process)) - frozen:
        for member in running:
            with suppress(psutil.NoSuchProcess):
                member.suspend()
        frozen |= running
    for member in frozen:
        with suppress(psutil.NoSuchProcess):
            member.kill()
    process.wait()
    while alive(frozen):
        time.sleep(0.02)


def wait_until_ready(process, log, seconds=240):
    deadline = time.monotonic() + seconds
    while " is ready." not in log.read_text():
        if process.poll() is not None or time.monotonic() > deadline:
            raise RuntimeError(f"The node did not start:\n{log.read_text()}")
        time.sleep(0.1)


@dataclass
class Node:
    """One machine. `work`, `home` and `cache` are its own, and `hidden` are the folders that it lacks."""

    work: Path
    home: Path
    cache: Path
    temp: Path
    log: Path
    hidden: list[Path]
    env: dict[str, str]
    process: subprocess.Popen | None = None

    def popen(self, *command, env=None, **options):
        """Start a command on this machine, in a session of its own."""
        as_root = [] if os.getuid() == 0 else ["--map-root-user"]
        inside = ["unshare", "--mount", *as_root, "sh", "-c", _HIDE, "hide", *self.hidden, "--", *command]
        options = {"cwd": self.work, "stdin": subprocess.DEVNULL, "start_new_session": True} | options
        return subprocess.Popen(list(map(str, inside)), env=self.env | (env or {}), **options)

    def processes(self):
        return family(self.process)


class LocalCluster:
    """A head with no CPUs, and workers, under `root`. Use it in a `with`.

    Every node sees `shared`, none sees `laptop`, and only the head sees `head_only` and its own folders.
    `address` is for `d2p2 run`, `url` for `d2p2 submit`, and `env` is a client's whole environment.
    The argument `env` is added on every node, and `prefix` is a command that wraps each node's.
    """

    def __init__(self, root, *, workers=2, cpus=2, gpus=1, env=None, prefix=()):
        self.root = Path(root).resolve()
        self.laptop, self.head_only, self.shared = (self.root / n for n in ("laptop", "head_only", "shared"))
        for folder in (self.laptop, self.head_only, self.shared):
            folder.mkdir(parents=True)
        self.token = secrets.token_hex(32)
        self._common = plain_environment() | {
            "RAY_AUTH_MODE": "token",
            "RAY_AUTH_TOKEN": self.token,
            "AWS_EC2_METADATA_DISABLED": "true",
            "D2P2_SKIP_GPU_CHECK": "1",  # These GPUs are only numbers that Ray was given.
        }
        # A client that calls Ray itself must not probe for its address either.
        self._client = {"RAY_USAGE_STATS_ENABLED": "0", "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0"}
        self.env = self._common | self._client | {"D2P2_CACHE": str(self.laptop / ".cache")}
        self._extra, self._prefix = env or {}, prefix
        self._first_workers, self._cpus, self._gpus = workers, cpus, gpus
        self.workers, self._nodes = [], []

    def __enter__(self):
        # Not under root: the path of one of Ray's sockets has at most 107 characters.
        self._temp = Path(tempfile.mkdtemp(prefix="d2p2", dir="/tmp"))
        try:
            port, jobs_port = free_ports(2)
            self.address, self.url = f"127.0.0.1:{port}", f"http://127.0.0.1:{jobs_port}"
            options = ["--head", "--port", port, "--jobs-port", jobs_port, "--cpus", 0, "--gpus", 0]
            self.head = self._start("head", options, [self.laptop], {})
            for _ in range(self._first_workers):
                self.add_worker(wait=False)
            for node in self._nodes:
                wait_until_ready(node.process, node.log)
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_):
        for node in self._nodes:
            kill_family(node.process)
        shutil.rmtree(self._temp, ignore_errors=True)

    def add_worker(self, env=None, *, cpus=None, gpus=None, wait=True):
        cpus, gpus = self._cpus if cpus is None else cpus, self._gpus if gpus is None else gpus
        options = ["--address", self.address, "--cpus", cpus, "--gpus", gpus]
        hidden = [self.laptop, self.head_only, self.head.home.parent]
        worker = self._start(f"w{len(self._nodes)}", options, hidden, env or {})
        self.workers.append(worker)
        if wait:
            wait_until_ready(worker.process, worker.log)
        return worker

    def kill(self, worker):
        """End a worker as a power cut would."""
        kill_family(worker.process)
        self.workers.remove(worker)

    def _start(self, name, options, hidden, env):
        work, home, cache = (self.root / name / folder for folder in ("work", "home", "cache"))
        temp = self._temp / name
        for folder in (work, home, cache, temp):
            folder.mkdir(parents=True)
        own = {"HOME": str(home), "TMPDIR": str(temp), "D2P2_CACHE": str(cache), "PWD": str(work)}
        log = self.root / f"{name}.log"
        node = Node(work, home, cache, temp, log, hidden, self._common | own | self._extra | env)
        command = [*self._prefix, D2P2, "node", *options, "--", SMALL_STORE, f"--temp-dir={temp / 'ray'}"]
        with log.open("w") as file:
            node.process = node.popen(*command, stdout=file, stderr=subprocess.STDOUT)
        # `d2p2 node` had to do without these. What a test starts on the node may be a bare `ray.init`.
        node.env = self._client | node.env
        self._nodes.append(node)
        return node
