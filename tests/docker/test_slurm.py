"""The Slurm script, with stand-ins for `srun` and `scontrol`."""

import json
import os
import re
import signal
import sys
from contextlib import suppress
from pathlib import Path

import pandas as pd
import psutil
import pytest

import tuner
from tests.docker.image import DOCKER
from tests.docker.network import Network
from tests.tuner.cluster.local_cluster import until

pytestmark = pytest.mark.needs("unshare", "ip", "strace")

SCRIPT = DOCKER / "slurm.sh"
SCONTROL = """
case "$1 $2" in
    "show hostnames") echo "$3" | tr , '\\n' ;;
    "show node") printf 'NodeName=%s\\n   NodeAddr=%s NodeHostName=%s\\n' "$3" "${NODE_ADDRESS:-$3}" "$3" ;;
    *) echo "scontrol $*" >> calls ;;
esac
"""
SRUN = """
while [ "${1#--}" != "$1" ]; do
    case $1 in
        --nodelist=*) host=${1#*=} ;;
        --exclude=*) host=second ;;
    esac
    shift
done
echo "$host: $*" >> calls
exec unshare --uts sh -c 'hostname "$0" && exec "$@"' "$host" "$@"
"""
# Like the real one, its driver takes a moment to save its work, and needs the nodes until then.
D2P2 = """
if [ "$1" = run ]; then
    trap 'sleep 0.3; echo "driver saved" >> calls; exit 130' TERM
    echo "$*" >> calls
    [ -z "$DRIVER_STATUS" ] || exit "$DRIVER_STATUS"
else
    [ -z "$HEAD_ERROR" ] || { echo "$HEAD_ERROR" >&2; exit 2; }
    trap 'echo "node ended" >> calls; exit' TERM
    echo "$RAY_AUTH_TOKEN" >> tokens
    [ "$2" != --head ] || { sleep 0.2; echo "The head is ready." >&2; }
fi
while :; do sleep 0.05; done
"""
SWEEP = "dataset: digits\nsearch: grid\nepochs: 2\nrepeats: 0\nspace: {method: [dpsgd, d2p2], B: 256}"


@pytest.fixture
def network(tmp_path):
    with Network(tmp_path, "first", "second") as network:
        yield network
    for log in tmp_path.glob("calls"):
        assert not list(filter(os.path.exists, re.findall(r"--temp-dir=(/tmp/d2p2\.\w+)/", log.read_text())))


def sbatch(network, nodes="first,second", real=False, **env):
    folder = network.root / "bin"
    folder.mkdir(exist_ok=True)
    for name, body in ({"srun": SRUN, "scontrol": SCONTROL} | ({} if real else {"d2p2": D2P2})).items():
        (folder / name).write_text(f"#!/bin/sh{body}")
        (folder / name).chmod(0o755)
    env |= {
        "PATH": f"{folder}:{Path(sys.executable).parent}:{os.defpath}",
        "HOME": str(network.root),
        "SLURM_JOB_ID": "7",
        "SLURM_JOB_NODELIST": nodes,
        "SLURM_CPUS_PER_TASK": "1",
    }
    return network.start("first", [SCRIPT, "my sweep.yaml", "--out", "runs/a"], env, network.root)


def calls(network):
    file = network.root / "calls"
    return file.read_text().splitlines() if file.exists() else []


@pytest.mark.parametrize("cause", ["time limit", "scancel"])
def test_a_signal_reaches_the_driver_before_the_nodes_end(network, cause):
    warning = signal.Signals["SIG" + re.search(r"#SBATCH --signal=B:(\w+)@", SCRIPT.read_text())[1]]
    job = sbatch(network)
    until(lambda: "run my sweep.yaml --out runs/a --address first:20014" in calls(network))
    assert network.stop(job, warning if cause == "time limit" else signal.SIGTERM) == 130
    requeued = ["scontrol requeue 7"] if cause == "time limit" else []
    assert calls(network)[3:] == ["driver saved", *requeued, "node ended", "node ended"]
    (token,) = set((network.root / "tokens").read_text().split())
    assert len(token) == 64
    assert token not in "".join(calls(network)) + job.log.read_text()


def test_the_head_is_reached_at_its_address_and_not_by_its_name(network):
    assert sbatch(network, NODE_ADDRESS="first-ib", DRIVER_STATUS="0").wait(60) == 0
    assert "run my sweep.yaml --out runs/a --address first-ib:20014" in calls(network)


def test_scancel_ends_the_nodes_and_the_driver_at_once_and_no_trial_fails(network, tmp_path):
    (tmp_path / "my sweep.yaml").write_text(SWEEP.replace("epochs: 2", "epochs: 2000"))
    job, ledger = sbatch(network, real=True), tmp_path / "runs/a/ledger.jsonl"
    until(lambda: ledger.exists() and '"epoch"' in ledger.read_text(), 240)
    for process in psutil.Process(job.pid).children(recursive=True)[::-1]:
        with suppress(psutil.Error):
            if process.name() != "strace":
                process.terminate()
    job.wait(30)  # Slurm's KillWait
    events = [json.loads(line) for line in ledger.read_text().splitlines()]
    assert events[-1]["reason"] == "interrupted"
    assert "end" not in [event["event"] for event in events]
    assert (ledger.parent / "dashboard.html").exists()


def test_one_node_stays_on_loopback_and_the_job_ends_as_its_driver_did(network):
    assert sbatch(network, nodes="first", DRIVER_STATUS="2").wait(60) == 2
    head, driver, last = calls(network)
    assert "--host 127.0.0.1" in head
    assert driver.endswith("--address 127.0.0.1:20014")
    assert last == "node ended"


def test_a_head_that_cannot_start_ends_the_job(network):
    job = sbatch(network, HEAD_ERROR="Port 20014 is in use")
    assert job.wait(60) == 1
    assert "Port 20014 is in use" in job.log.read_text()


def test_a_job_on_two_nodes_resumes_the_sweep_that_it_finds(network, tmp_path, sweep_without_ray):
    (tmp_path / "my sweep.yaml").write_text(SWEEP)
    whole = sweep_without_ray(tmp_path / "my sweep.yaml", tmp_path / "runs/a").results
    ledger = tmp_path / "runs/a/ledger.jsonl"
    lines = ledger.read_text().splitlines(keepends=True)
    earlier = "".join(lines[: next(n for n, line in enumerate(lines, 1) if '"end"' in line)])
    ledger.write_text(earlier)
    assert len(tuner.load(ledger.parent).results) == 2

    job = sbatch(network, real=True)
    assert job.wait(300) == 0, job.log.read_text()
    assert "The worker is ready. It joined first:20014" in job.log.read_text()
    assert ledger.read_text().startswith(earlier)
    figures = ["trial", "epoch", "epsilon", "status"]
    pd.testing.assert_frame_equal(tuner.load(ledger.parent).results[figures], whole[figures], rtol=1e-9)
    assert network.strangers() == set()
