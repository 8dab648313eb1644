"""`d2p2 node`, and the cluster that the other tests stand on."""

import json
import signal
import socket
import subprocess
import sys
from contextlib import suppress
from types import SimpleNamespace

import httpx
import psutil
import pytest

from tests.tuner.cluster.local_cluster import D2P2, LocalCluster, alive, free_ports, plain_environment, until
from tests.tuner.cluster.tracing import LOOPBACK, addresses, strace
from trainables.errors import UserError
from tuner.cluster import addresses as node_addresses
from tuner.cluster.start_hook import make_private


@pytest.fixture
def early_refusal(call, monkeypatch, tmp_path):
    """What `d2p2 node` says of a mistake that it finds before it starts Ray."""

    def refuse(*arguments, token="t" * 32, **env):
        for name, value in (
            {"HOME": tmp_path, "RAY_AUTH_TOKEN": token, "RAY_AUTH_TOKEN_PATH": ""} | env
        ).items():
            monkeypatch.setenv(name, str(value))
        return call("node", *arguments, status=2)

    monkeypatch.setattr("tuner.cluster.node._run", lambda *_: pytest.fail("It went on to start Ray."))
    return refuse


def refusal(tmp_path, *arguments):
    """The same in a process of its own, for a mistake that only Ray finds."""
    env = plain_environment() | {"HOME": str(tmp_path), "RAY_AUTH_TOKEN": "t" * 32}
    done = subprocess.run([D2P2, "node", *arguments], env=env, capture_output=True, text=True, timeout=120)
    assert done.returncode == 2, done.stderr
    assert "Traceback" not in done.stderr
    return done.stderr


@pytest.mark.parametrize(
    ("arguments", "said"),
    [
        ([], "either --head"),
        (["--head", "--address", "127.0.0.1:6379"], "either --head"),
        (["--address", "http://127.0.0.1:8265"], "is not HOST:PORT"),
        (["--address", "127.0.0.1:6379", "--port", "7000"], "are the head's"),
        (["--head", "--port", "8265"], "both 8265"),
        (["--head", "--", "--dashboard-host=0.0.0.0"], "Use --host"),
    ],
)
def test_mistakes_are_refused_with_their_fix(early_refusal, arguments, said):
    assert said in early_refusal(*arguments)


def test_no_node_starts_without_a_token(early_refusal, tmp_path):
    assert "openssl rand" in early_refusal("--head", token="", RAY_AUTH_MODE="disabled")
    (tmp_path / "empty").write_text("\n")
    assert "empty holds none" in early_refusal("--head", token="", RAY_AUTH_TOKEN_PATH=tmp_path / "empty")


def test_a_taken_port_and_an_absent_head_are_named(early_refusal):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = str(taken.getsockname()[1])
        assert f"Port {port} is in use" in early_refusal("--head", "--port", port)
    with socket.socket() as silent:
        silent.bind(("127.0.0.1", 0))
        said = early_refusal("--address", f"127.0.0.1:{silent.getsockname()[1]}", "--wait", "1")
    assert "Waiting for the head" in said
    assert "No head answered" in said


def test_an_argument_that_ray_lacks_is_the_users_mistake(tmp_path):
    port, jobs_port = map(str, free_ports(2))
    assert "--colour" in refusal(
        tmp_path, "--head", "--port", port, "--jobs-port", jobs_port, "--", "--colour"
    )


def test_a_name_for_loopback_never_opens_the_other_interfaces(monkeypatch):
    monkeypatch.setattr(socket, "gethostbyname", lambda name: "127.0.1.1")
    assert node_addresses.own("debian") == "127.0.0.1"
    with pytest.raises(UserError, match="does not say how other nodes reach it"):
        node_addresses.of_head("0.0.0.0")


def test_a_device_that_looks_like_a_tpu_is_not_looked_up(monkeypatch):
    from ray._private import ray_constants
    from ray._private.accelerators import tpu
    from ray._private.resource_and_label_spec import ResourceAndLabelSpec

    asked = []
    monkeypatch.setattr(tpu, "_get_tpu_metadata", lambda key: asked.append(key))
    monkeypatch.setattr(tpu.TPUAcceleratorManager, "get_current_node_num_accelerators", lambda: 1)
    monkeypatch.setattr(ray_constants, "ENABLE_RAY_CLUSTER", False)

    def questions(resources):
        asked.clear()
        spec = ResourceAndLabelSpec(num_cpus=1, num_gpus=0, resources=resources)
        spec.resolve(is_head=False, node_ip_address="127.0.0.1")
        return len(asked)

    options = SimpleNamespace(node_ip_address=None, resources={})
    assert questions({}) > 0
    make_private(options, head=False)
    assert questions(options.resources) == 0


def test_nodes_that_start_together_choose_different_sockets(tmp_path):
    program = (
        "import collections, types\n"
        "from ray._private.node import Node\n"
        "from tuner.cluster.start_hook import make_private\n"
        "make_private(types.SimpleNamespace(node_ip_address=None, resources={}), head=False)\n"
        "for node in (Node.__new__(Node), Node.__new__(Node)):\n"
        "    node._sockets_dir, node._incremental_dict = '.', collections.defaultdict(int)\n"
        "    print(node._prepare_socket_file(None, default_prefix='plasma_store'))"
    )
    first, second = subprocess.check_output([sys.executable, "-c", program], cwd=tmp_path, text=True).split()
    assert first != second
    assert len(first) <= len("./plasma_store")


@pytest.fixture(scope="module")
def traced(tmp_path_factory):
    """A head and a worker whose token is in Ray's default file, under a home of the user's."""
    root = tmp_path_factory.mktemp("traced")
    (root / "user/.ray").mkdir(parents=True)
    env = {"HOME": str(root / "user"), "RAY_AUTH_TOKEN": "", "RAY_AUTH_MODE": "disabled"}
    cluster = LocalCluster(root, workers=1, env=env, prefix=strace(root / "trace"))
    (root / "user/.ray/auth_token").write_text(cluster.token)
    with cluster:
        yield cluster


@pytest.mark.needs("unshare", "strace")
def test_each_machine_sees_only_its_own_folders(traced):
    folders = [traced.laptop, traced.head_only, traced.head.home, traced.shared]
    for folder in folders:
        (folder / "mark").write_text(folder.name + " ")

    def seen(node):
        marks = [folder / "mark" for folder in folders]
        return node.popen("cat", *marks, stdout=subprocess.PIPE, text=True).communicate()[0].split()

    assert seen(traced.head) == ["head_only", "home", "shared"]
    assert seen(traced.workers[0]) == ["shared"]


@pytest.mark.needs("unshare", "strace")
def test_the_jobs_api_needs_the_token(traced):
    def status(token):
        headers = {"Authorization": f"Bearer {token}"} if token else {}
        return httpx.get(f"{traced.url}/api/jobs/", headers=headers, trust_env=False, timeout=60).status_code

    assert [status(token) for token in (None, "wrong", traced.token)] == [401, 403, 200]


@pytest.mark.needs("unshare", "strace")
def test_a_worker_with_another_token_is_told_so(traced, tmp_path):
    assert "refused this node's token" in refusal(tmp_path, "--address", traced.address)


@pytest.mark.needs("unshare", "strace")
def test_a_node_contacts_nothing_and_ends_its_own_processes_alone(traced):
    # As a job's daemon would, the sleep leaves its session and outlives its parent.
    report = 'import json, os, sys; print(json.dumps([sys.prefix, os.getenv("HOME")]))'
    job = f"setsid -f sleep 600; sleep 600 & python -c '{report}'; wait"
    headers = {"Authorization": f"Bearer {traced.token}"}
    with httpx.Client(
        base_url=f"{traced.url}/api/jobs", headers=headers, trust_env=False, timeout=120
    ) as api:
        api.post("/", json={"entrypoint": job, "submission_id": "j"}).raise_for_status()
        last = until(lambda: [x for x in api.get("/j/logs").json()["logs"].splitlines() if x.startswith("[")])
    assert json.loads(last[0]) == [sys.prefix, str(traced.root / "user")]

    (worker,) = traced.workers
    servers = []
    for process in traced.head.processes():
        with suppress(psutil.NoSuchProcess):
            if process.name() in ("gcs_server", "raylet") or process.cmdline() == ["sleep", "600"]:
                servers.append(process)
    for node, number in ((worker, signal.SIGINT), (traced.head, signal.SIGTERM)):
        assert len(alive(servers)) == 4
        _, d2p2, *rest = node.processes()
        d2p2.send_signal(number)
        assert node.process.wait(60) == 0
        assert alive(rest) == []
        assert "Traceback" not in node.log.read_text()
        assert "ray stop" not in node.log.read_text()

    assert addresses(traced.root / "trace", "bind") <= LOOPBACK
    assert addresses(traced.root / "trace", "connect") <= LOOPBACK


@pytest.mark.parametrize(
    ("last_words", "starts"), [("The current node timed out during startup.", 3), ("Oh", 1)]
)
def test_only_a_start_that_timed_out_is_tried_again(tmp_path, last_words, starts):
    program = (
        "from tuner.cluster import node\n"
        f"node._START = ('sh', '-c', 'echo started >> starts; echo {last_words}; exit 1')\n"
        "raise SystemExit(node._run([], {}, 'ready'))"
    )
    done = subprocess.run([sys.executable, "-c", program], cwd=tmp_path, capture_output=True, text=True)
    assert (done.returncode, done.stderr.count(last_words)) == (1, 1)
    assert (tmp_path / "starts").read_text().count("started") == starts
