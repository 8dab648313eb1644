"""Sweeps on a real cluster whose nodes see neither the user's files nor each other's."""

import json
import re
import shlex
import shutil
import subprocess
from pathlib import Path

import pytest
import torch
import yaml

import tuner
from tests.tuner.cluster.local_cluster import D2P2, free_ports, until
from trainables import UserError
from tuner.results.records import Records

pytestmark = pytest.mark.needs("unshare")

PATIENTS = Path(__file__).parents[3] / "examples/table/patients.csv"
FIGURES = ["trial", "epoch", "epsilon", "val_loss"]
KEYS = {"AWS_ACCESS_KEY_ID": "test", "AWS_SECRET_ACCESS_KEY": "test", "AWS_REGION": "us-east-1"}


@pytest.fixture(scope="module")
def s3():
    # Slow to import, and `make test` collects this file too.
    import boto3
    from moto.server import ThreadedMotoServer

    server = ThreadedMotoServer("127.0.0.1", free_ports(1)[0], verbose=False)
    server.start()
    url = "http://{}:{}".format(*server.get_host_and_port())
    client = boto3.client(
        "s3",
        endpoint_url=url,
        aws_access_key_id="test",
        aws_secret_access_key="test",
        region_name="us-east-1",
    )
    client.create_bucket(Bucket="sweeps")
    yield client
    server.stop()


@pytest.fixture(scope="module")
def cluster(start_cluster, s3):
    return start_cluster(env=KEYS | {"AWS_ENDPOINT_URL": s3.meta.endpoint_url})


@pytest.fixture
def laptop(cluster):
    """Runs `d2p2` as a user who has only the token and the address."""

    def call(*arguments, status=0, **changes):
        env = {k: v for k, v in cluster.env.items() if not k.startswith("RAY_")}
        env |= {"RAY_AUTH_TOKEN": cluster.token, "RAY_API_SERVER_ADDRESS": cluster.url} | changes
        command = [D2P2, *map(str, arguments)]
        done = subprocess.run(
            command, cwd=cluster.laptop, env=env, capture_output=True, text=True, timeout=400
        )
        assert done.returncode == status, done.stderr
        assert "Traceback" not in done.stderr
        return done.stdout + done.stderr

    return call


class Project:
    """A user's sweep file, table and model, in a folder that the workers do not have."""

    def __init__(self, cluster, parent, name, tags, /, **keys):
        self.folder, self.notes = parent / f"{name} files", cluster.shared / f"{name}-notes"
        self.folder.mkdir()
        self.notes.mkdir()
        shutil.copy(PATIENTS, self.folder)
        shutil.copy(Path(__file__).with_name("watched_model.py"), self.folder)
        (self.folder / "layers.py").write_text("from torch import nn\nhead = nn.Linear\n")
        (self.folder / "tuner.py").write_text("raise SystemExit('this is not the package')\n")
        sweep = {
            "dataset": {"path": "patients.csv", "label": "outcome", "ignore": "patient_id"},
            "model": {"factory": "watched_model.py:build", "args": {"notes": str(self.notes)}},
            "search": "grid",
            "seed": 0,
            "epochs": 4,
            "repeats": 0,
            "resources": {"cpu": 2, "gpu": 0},
            "space": {"method": "d2p2", "model.tag": tags},
        }
        self.file = self.folder / f"{name}.yaml"
        self.file.write_text(yaml.safe_dump(sweep | keys))

    def epochs(self):
        path = self.notes / "epochs"
        return [json.loads(line) for line in path.read_text().split("\n")[:-1]] if path.exists() else []


def on_head(cluster, *arguments, prefix=()):
    command = [*prefix, D2P2, "run", *arguments, "--address", cluster.address]
    return cluster.head.popen(*command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True)


def assert_as_if_unbroken(folder, project, sweep_without_ray, tmp_path):
    found, unbroken = tuner.load(folder), sweep_without_ray(project.file, tmp_path / "unbroken")
    assert set(found.trials["status"]) == {"complete"}
    assert found.results[FIGURES].to_numpy() == pytest.approx(unbroken.results[FIGURES].to_numpy(), rel=1e-5)
    assert not any(trial.retraced for trial in Records(folder).history.trials.values())


def test_a_submitted_sweep_outlives_a_worker_and_comes_home(cluster, laptop, sweep_without_ray, tmp_path):
    project = Project(cluster, cluster.laptop, "it's $HOME", ["a", "b"], resources={"cpu": 2}, name="first")
    (project.notes / "hold").touch()
    said = laptop("submit", project.file, "--checkpoints", cluster.shared / "checkpoints")
    assert "Room for 2 trials at once on 2 nodes, each with 2 CPUs and 1 GPU." in said
    assert "running on" in laptop("submit", project.file, status=2)
    until(lambda: len(project.epochs()) == 6)
    assert "still running" in laptop("fetch")
    assert list(tuner.load(cluster.laptop / "runs/first").results["epoch"]) == [1, 2, 1, 2]

    # The other worker is busy, so the trial can go on only where a new node has joined.
    cluster.kill(cluster.workers[0])
    late = cluster.add_worker()
    until(lambda: sum(epoch["cache"] == str(late.cache) for epoch in project.epochs()) == 2)
    (project.notes / "hold").unlink()
    log = laptop("logs", "--follow")
    assert "lost its process or its node" in log
    assert "torch finds none there" in log or torch.cuda.is_available()
    assert json.loads(laptop("status", "--json"))[0]["state"] == "finished"

    assert len(project.epochs()) == 2 * 4 + 1  # only the epoch that was cut short ran twice
    assert {(epoch["threads"], epoch["gpus"]) for epoch in project.epochs()} == {(2, 1)}
    assert [len(list(worker.cache.glob("shipped/*"))) for worker in cluster.workers] == [1, 1]
    assert not list((cluster.shared / "checkpoints").iterdir())

    following = shlex.split(laptop("fetch", "first").splitlines()[-1])[2:]
    assert_as_if_unbroken(cluster.laptop / "runs/first", project, sweep_without_ray, tmp_path)
    assert (cluster.laptop / "runs/first/dashboard.html").exists()
    laptop(*following)
    config = yaml.safe_load((cluster.laptop / "best.yaml").read_text())
    assert config["dataset"]["path"] == str(project.folder / "patients.csv")
    assert "lacks" in laptop("fetch", "first", "--out", tmp_path / "unbroken", status=2)


def test_a_submitted_fit_comes_home_without_what_is_its_owners_alone(cluster, laptop):
    # A broken line would stop a sweep's check of each node.
    (cluster.laptop / "rows.csv").write_text(PATIENTS.read_text() + 'one,"broken line\n')
    sweep = {"dataset": {"path": "rows.csv", "label": "outcome"}, "search": "budgeted", "epsilon": 3}
    sweep |= {"trials": 2, "epochs": 3, "resources": {"cpu": 2, "gpu": 0}}
    (cluster.laptop / "fitted.yaml").write_text(yaml.safe_dump(sweep))
    assert "Room for 2 trials at once" in laptop("submit", "fitted.yaml")
    assert "2/2 trials" in laptop("logs", "fitted", "--follow")
    assert "ε = 3 at δ = 1e-05 in all" in laptop("fetch", "fitted")
    folder = cluster.laptop / "runs/fitted"
    assert len(tuner.load(folder).model.predict(PATIENTS.with_name("new_patients.csv"))) == 5
    assert not (folder / "owner-only").exists()


def test_a_stopped_sweep_resumes_and_with_no_shared_folder_starts_its_trial_again(
    cluster, laptop, sweep_without_ray, tmp_path
):
    project = Project(cluster, cluster.laptop, "second", ["a"])
    (project.notes / "hold").touch()
    assert "a trial that is lost starts again" in laptop("submit", project.file)
    until(lambda: len(project.epochs()) == 3)
    assert "second has stopped.\nStopped, with every finished epoch saved" in laptop("stop")
    folder = cluster.head.home / "d2p2-runs/second"
    assert (folder / "dashboard.html").exists()
    assert len(tuner.load(folder).results) == 2

    (project.notes / "hold").unlink()
    laptop("submit", project.file, "--wait", 0)
    assert "1 trial (1 complete)" in laptop("logs", "second", "--follow")
    assert len(project.epochs()) == 3 + 4
    assert_as_if_unbroken(folder, project, sweep_without_ray, tmp_path)


@pytest.mark.needs("strace")
def test_run_joins_waits_for_a_node_and_keeps_checkpoints_in_s3(cluster, s3, sweep_without_ray, tmp_path):
    project = Project(cluster, cluster.head_only, "third", ["a"], resources={"cpu": 3, "gpu": 0.5})
    (project.notes / "die").touch()
    out, trace = cluster.head_only / "third", cluster.shared / "trace"
    tracing = ["env", "-u", "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER", "-u", "AWS_EC2_METADATA_DISABLED"]
    tracing += ["strace", "-f", "--seccomp-bpf", "-e", "trace=connect", "-e", "signal=none", "-o", trace]
    options = ["--out", out, "--checkpoints", "s3://sweeps/mine", "--autoscale"]
    driver = on_head(cluster, project.file, *options, prefix=tracing)
    try:
        assert any("Waiting for a node with 3 CPUs and 0.5 GPUs" in line for line in driver.stdout)
        large = cluster.add_worker(cpus=3)
        said = driver.communicate(timeout=400)[0]
    finally:
        driver.kill()
    cluster.kill(large)
    assert driver.returncode == 0, said
    assert "starts again" not in said
    assert [epoch["cache"] for epoch in project.epochs()] == [str(large.cache)] * (4 + 1)
    assert not [item for item in s3.list_objects_v2(Bucket="sweeps").get("Contents", []) if item["Size"]]
    hosts = set(re.findall(r'connect\(.*?htons\(\d+\).*?"([^"]+)"', trace.read_text()))
    assert hosts
    assert hosts <= {"127.0.0.1", "::1", "::ffff:127.0.0.1"}
    assert_as_if_unbroken(out, project, sweep_without_ray, tmp_path)


@pytest.fixture
def join(cluster, monkeypatch, tmp_path):
    """`tuner.run` in this process, as a driver in the cluster."""
    monkeypatch.setenv("RAY_AUTH_TOKEN", cluster.token)

    def run(sweep, **options):
        with pytest.raises(UserError) as refusal:
            tuner.run(sweep, tmp_path / "out", progress=False, **{"address": cluster.address} | options)
        assert tuner.load(tmp_path / "out").trials.empty
        return str(refusal.value)

    return run


def test_what_cannot_work_is_refused_before_the_first_trial(cluster, join, monkeypatch):
    project = Project(cluster, cluster.head_only, "fourth", ["a"], resources={"cpu": 64})
    said = join(project.file)
    assert "asks for 64 CPUs and 1 GPU" in said
    assert "2 nodes with 2 CPUs and 1 GPU" in said

    assert "Cannot reach" in join(project.file, address=f"127.0.0.1:{free_ports(1)[0]}")
    assert "d2p2 submit" in join(project.file, address=cluster.url)

    table = {"path": str(project.folder / "patients.csv"), "label": "outcome", "ignore": "patient_id"}
    sweep = {"dataset": table, "resources": {"gpu": 0}}
    assert "cannot use" in join({"dataset": "digits"}, checkpoints=cluster.head_only / "unshared")
    monkeypatch.setattr("trainables.workers.bundle.MOST_BYTES", 1000)
    assert re.search(r"cannot run this sweep.*patients\.csv", join(sweep))

    stale = cluster.shared / "stale/scipy-0.1.dist-info"
    stale.mkdir(parents=True)
    (stale / "METADATA").write_text("Name: scipy\nVersion: 0.1\n")
    worker = cluster.add_worker({"PYTHONPATH": str(stale.parent)}, cpus=4)
    assert "it has scipy 0.1, not" in join({"dataset": "digits", "resources": {"cpu": 4}})
    cluster.kill(worker)

    if not torch.cuda.is_available():
        worker = cluster.add_worker({"D2P2_SKIP_GPU_CHECK": "0"}, cpus=4)
        assert re.search(
            r"GPU of the node .* cannot be used", join({"dataset": "digits", "resources": {"cpu": 4}})
        )
        cluster.kill(worker)

    monkeypatch.setenv("RAY_AUTH_TOKEN", "wrong")
    assert "needs its own token" in join(sweep)


def test_the_job_commands_say_what_is_wrong(cluster, laptop):
    assert "needs its own token" in laptop("status", status=2, RAY_AUTH_TOKEN="wrong")
    assert "No Ray job server" in laptop("status", "--address", f"127.0.0.1:{free_ports(1)[0]}", status=2)
    assert "The head has no sweep" in laptop("fetch", "nothing", status=2)
    said = laptop("submit", "--set", "dataset.path=/nowhere/rows.csv", "--set", "dataset.label=y", status=2)
    assert "is not on this machine, so the cluster must have it" in said
    assert re.search(r"Error: .*/nowhere/rows\.csv", said)
    assert "rows: failed" in laptop("status", "rows")


def test_the_doctor_checks_one_node_of_each_kind(cluster):
    command = ["doctor", "--address", cluster.address, "--checkpoints", cluster.head_only, "--json"]
    printed = cluster.head.popen(D2P2, *command, stdout=subprocess.PIPE, text=True).communicate()[0]
    failed = {
        re.sub(r"^\d+ nodes? with ", "", title): {
            each["check"] for each in found if each["verdict"] == "failed"
        }
        for title, found in json.loads(printed).items()
    }
    # The workers cannot see the head's folder, and their GPUs are only numbers.
    expected = {"checkpoints"} if torch.cuda.is_available() else {"checkpoints", "driver"}
    assert failed.pop("2 CPUs and 1 GPU") == expected
    assert failed.pop("0 CPUs and 0 GPUs") == set()
    assert "127.0.0.1" not in printed
