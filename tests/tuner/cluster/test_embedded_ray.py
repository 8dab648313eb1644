"""The `d2p2` command with the Ray that it starts for itself."""

import os
import re
import shlex
import signal
import subprocess
import sys
import time
from pathlib import Path

import psutil
import pytest

import tuner
from tests.tuner.cluster.local_cluster import alive, until

D2P2 = Path(sys.executable).with_name("d2p2")
# The product must make Ray's settings for itself.
PLAIN = {name: value for name, value in os.environ.items() if not name.startswith("RAY_")}


@pytest.mark.needs("strace")
def test_the_demo_stays_on_loopback_and_says_what_to_type_next(tmp_path, call):
    trace = ["strace", "-f", "--seccomp-bpf", "-e", "trace=bind,connect", "-e", "signal=none", "-o", "trace"]
    done = subprocess.run(
        [*trace, D2P2, "demo"], cwd=tmp_path, env=PLAIN, capture_output=True, text=True, timeout=600
    )
    assert done.returncode == 0, done.stderr

    calls = re.findall(r'(bind|connect)\(.*?htons\((\d+)\).*?"([^"]+)"', (tmp_path / "trace").read_text())
    assert {call for call, _, _ in calls} == {"bind", "connect"}
    assert {call for call in calls if call[2] not in ("127.0.0.1", "::1", "::ffff:127.0.0.1")} == set()

    sweep = tuner.load(tmp_path / "runs/demo")
    assert set(sweep.results["method"]) == {"dpsgd", "d2p", "dp2", "d2p2"}
    assert sweep.front()["val_accuracy"].max() > 0.9
    assert "32/32 trials" in done.stderr
    assert "ray" not in done.stderr.lower()
    *_, dashboard, following = done.stdout.splitlines()
    assert Path(dashboard.removeprefix("Dashboard: ")).stat().st_size > 1e6
    assert "Next:" in call(*shlex.split(following)[2:])


def end_in_mid_run(folder, how):
    """Start the sweep, signal its driver once it has got on, and list the processes that it had."""
    ledger = folder / "runs/s/ledger.jsonl"

    def epochs():
        return ledger.read_text().count('"event":"epoch"') if ledger.exists() else 0

    before = epochs()
    driver = subprocess.Popen(
        [D2P2, "run", "s.yaml"], cwd=folder, env=PLAIN, stderr=subprocess.PIPE, text=True
    )
    try:
        while driver.poll() is None and epochs() < before + 3:
            time.sleep(0.05)
        children = psutil.Process(driver.pid).children(recursive=True)
        driver.send_signal(how)
        said = driver.communicate(timeout=120)[1]
    finally:
        driver.kill()
    assert len(children) > 3
    return driver.returncode, said, children


@pytest.mark.long
def test_a_killed_or_terminated_sweep_leaves_no_process_and_resumes(tmp_path, d2p2, sweep_without_ray):
    (tmp_path / "s.yaml").write_text(
        "dataset: digits\nseed: 0\nsearch: grid\nepochs: 40\nrepeats: 0\nspace: {method: [dpsgd, dp2], B: 32}"
    )
    status, _, orphans = end_in_mid_run(tmp_path, signal.SIGKILL)
    assert status == -signal.SIGKILL
    status, said, children = end_in_mid_run(tmp_path, signal.SIGTERM)
    until(lambda: not alive(children))
    assert status == 130
    assert "To resume: d2p2 run --out runs/s" in said
    assert "Traceback" not in said
    assert (tmp_path / "runs/s/dashboard.html").exists()
    assert len(tuner.load(tmp_path / "runs/s").results) < 80

    d2p2("run", "--out", "runs/s", cwd=tmp_path)
    unbroken = sweep_without_ray(tmp_path / "s.yaml", tmp_path / "unbroken").results
    figures = ["trial", "epoch", "epsilon", "val_loss"]
    assert tuner.load(tmp_path / "runs/s").results[figures].equals(unbroken[figures])
    until(lambda: not alive(orphans))


def test_a_start_that_times_out_says_what_to_do(call, monkeypatch):
    def too_slow(**_):
        raise Exception("The current node timed out during startup. This could happen because")

    monkeypatch.setattr("ray.init", too_slow)
    assert "Run the command again" in call("run", "--set", "dataset=digits", status=2)
