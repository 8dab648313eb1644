"""The commands of the Dockerfile, of Compose and of KubeRay, taken from their files and run."""

import json
import re
import secrets
import shlex
import shutil
import subprocess

import pytest
import yaml

import tuner
from tests.docker.image import DOCKER, Image
from tests.docker.network import Network
from tests.tuner.cluster.local_cluster import until, wait_until_ready
from tuner.cluster.start_hook import SETTINGS

TOKENS = {"RAY_AUTH_TOKEN": secrets.token_hex(32), "D2P2_TOKEN": secrets.token_hex(16)}
SWEEP = (
    "name: tiny\ndataset: digits\nsearch: grid\nepochs: 2\nrepeats: 0\nspace: {method: [dpsgd, d2p2], B: 256}"
)


@pytest.fixture(scope="module")
def image(tmp_path_factory):
    return Image(tmp_path_factory.mktemp("image"))


@pytest.fixture
def sweeps(image):
    """The volume, empty."""
    (image.root / "sweeps").mkdir()
    yield image.root / "sweeps"
    shutil.rmtree(image.root / "sweeps")


def load(name):
    return yaml.safe_load((DOCKER / name).read_text())


@pytest.mark.long
def test_the_image_holds_the_whole_product_and_rays_settings(image):
    def output(*command):
        return subprocess.check_output(command, env=image.env, cwd=image.workdir, text=True)

    assert len(image.ran) == 3
    assert "Usage: d2p2" in output(*image.entrypoint, *image.cmd)
    assert output("python", "-c", "import tuner; print(tuner.__file__)").startswith(f"{image.root}/python")
    assert any(image.root.glob("python/lib/*/site-packages/trainables/gradients/conv.c"))
    assert SETTINGS.items() <= image.env.items()


def compose_service(image, service):
    """A service's command and environment, with its variables filled in as Compose does."""

    def filled(text):
        def value(found):
            return TOKENS[found[1]] if found[2] == "?" else found[3]

        return image.placed(re.sub(r"\$\{(\w+):([-?])(.*?)\}", value, text))

    env = image.env | {name: filled(value) for name, value in service["environment"].items()}
    return [*image.entrypoint, *shlex.split(filled(service["command"]))], env, image.workdir


def test_compose_publishes_on_loopback_alone():
    services = [*load("compose.yaml")["services"].values(), *load("compose.gpu.yaml")["services"].values()]
    ports = [port for service in services for port in service.get("ports", [])]
    assert ports == ["127.0.0.1:8265:8265", "127.0.0.1:8642:8642"]


@pytest.mark.needs("unshare", "ip", "strace")
def test_compose_runs_a_submitted_sweep_and_serves_it(image, sweeps, tmp_path):
    services = load("compose.yaml")["services"]
    # The second worker is the override's. Without a GPU, its command offers the CPUs.
    services["gpu"] = services["worker"] | load("compose.gpu.yaml")["services"]["worker"]
    (tmp_path / "tiny.yaml").write_text(SWEEP)
    with Network(tmp_path, *services, "laptop") as network:
        running = {name: network.start(name, *compose_service(image, s)) for name, s in services.items()}
        for name in ("head", "worker", "gpu"):
            wait_until_ready(running[name], running[name].log)
        assert f"Workers join at {network.hosts['head']}:6379" in running["head"].log.read_text()
        network.run("head", services["head"]["healthcheck"]["test"][1:], image.env, image.workdir)

        laptop = {
            "PATH": image.env["PATH"],
            "HOME": str(tmp_path),
            "RAY_AUTH_TOKEN": TOKENS["RAY_AUTH_TOKEN"],
        }
        network.run(
            "laptop",
            ["d2p2", "submit", "tiny.yaml", "--address", "http://127.0.0.1:8265", "--parallel", "1"],
            laptop,
            tmp_path,
        )

        def ended():
            jobs = json.loads(network.get("http://127.0.0.1:8265/api/jobs/", TOKENS["RAY_AUTH_TOKEN"])[1])
            return [job for job in jobs if job["type"] == "SUBMISSION" and job["end_time"]]

        (job,) = until(ended)
        assert job["status"] == "SUCCEEDED", job["message"]
        assert list(tuner.load(sweeps / "tiny").results["status"]) == ["complete"] * 4

        assert network.get("http://127.0.0.1:8642/api/v1/sweeps")[0] == 401
        assert '"tiny"' in network.get("http://127.0.0.1:8642/api/v1/sweeps", TOKENS["D2P2_TOKEN"])[1]
        assert network.stop(running["head"]) == 0
        assert network.strangers() == set()


def pod_environment(image, container, pod_ip):
    """A container's variables, with the secret that the manifest's first lines create."""
    secret = dict(
        re.findall(r'--from-literal=(\w+)="\$(\w+)"', (DOCKER / "kuberay/cluster.yaml").read_text())
    )

    def value(source):
        if "secretKeyRef" in source:
            assert source["secretKeyRef"]["name"] == "d2p2-tokens"
            return TOKENS[secret[source["secretKeyRef"]["key"]]]
        return {"status.podIP": pod_ip}[source["fieldRef"]["fieldPath"]]

    return image.env | {
        each["name"]: image.placed(each["value"]) if "value" in each else value(each["valueFrom"])
        for each in container["env"]
    }


def ray_pod(image, spec, group, pod_ip, **added):
    """The command and environment that KubeRay 1.7's operator gives to a group's container."""
    (container,) = group["template"]["spec"]["containers"]
    limits = container["resources"]["limits"]
    assert [mount["mountPath"] for mount in container["volumeMounts"]] == ["/sweeps"]
    defaults = {
        "block": True,
        "num-cpus": limits["cpu"],
        "num-gpus": limits.get("nvidia.com/gpu", 0),
        "memory": int(limits["memory"].removesuffix("Gi")) * 2**30,
    }
    parameters = defaults | {k.replace("_", "-"): v for k, v in added.items()} | group["rayStartParams"]
    flags = [f"--{name}" if value is True else f"--{name}={value}" for name, value in parameters.items()]
    token = {"secretKeyRef": {"name": spec["authOptions"]["secretName"], "key": "auth_token"}}
    container = {"env": [*container["env"], {"name": "RAY_AUTH_TOKEN", "valueFrom": token}]}
    env = pod_environment(image, container, pod_ip) | {"RAY_USAGE_STATS_KUBERAY_IN_USE": "1"}
    return ["/bin/bash", "-c", "--", f"ray start {' '.join(flags)}"], env, image.workdir


@pytest.mark.needs("unshare", "ip", "strace")
def test_kuberays_own_ray_start_is_private_in_the_image(image, sweeps, tmp_path):
    spec = load("kuberay/cluster.yaml")["spec"]
    (workers,) = spec["workerGroupSpecs"]
    assert spec["enableInTreeAutoscaling"]
    assert workers["minReplicas"] == 0 < workers["maxReplicas"]
    (dashboard,) = load("kuberay/dashboard.yaml")["spec"]["template"]["spec"]["containers"]

    with Network(tmp_path, "head", "worker", "dashboard") as network:
        hosts, token = network.hosts, TOKENS["RAY_AUTH_TOKEN"]
        serve = [*image.entrypoint, *map(image.placed, dashboard["args"])]
        network.start("dashboard", serve, pod_environment(image, dashboard, None), image.workdir)
        added = {"head": True, "no_monitor": True, "dashboard_host": "0.0.0.0", "metrics_export_port": 8080}
        network.start("head", *ray_pod(image, spec, spec["headGroupSpec"], hosts["head"], **added))
        # The operator's probe, on its default port. These hosts share ports, so the worker takes others.
        until(lambda: network.get(f"http://{hosts['head']}:52365/api/healthz")[0] == 200)
        added = {"address": "head:6379", "dashboard_agent_listen_port": 52366, "metrics_export_port": 8081}
        network.start("worker", *ray_pod(image, spec, workers, hosts["worker"], **added))
        until(lambda: network.get(f"http://{hosts['worker']}:52366/api/healthz")[0] == 200)

        assert network.get("http://head:8265/api/jobs/")[0] in (401, 403)
        nodes = json.loads(network.get("http://head:8265/api/v0/nodes", token)[1])["data"]["result"]["result"]
        offered = {
            node["node_ip"]: [node["resources_total"].get(r) for r in ("CPU", "GPU")] for node in nodes
        }
        assert offered == {hosts["head"]: [None, None], hosts["worker"]: [4, 1]}
        served = f"http://dashboard:{dashboard['readinessProbe']['tcpSocket']['port']}/api/v1/sweeps"
        assert until(lambda: network.get(served, TOKENS["D2P2_TOKEN"])[0]) == 200
        assert network.strangers() == set()
