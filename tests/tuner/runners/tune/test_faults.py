"""Faults of the driver and its disk, and what the controller makes of those of its trials."""

import json
import os
import subprocess
import sys
from collections import Counter
from pathlib import Path

import pytest
import yaml

import tuner
from trainables.accounting.accountant import accountant
from tuner.results.records import Records

ROOT = Path(__file__).parents[4]
SWEEP = {"dataset": "digits", "epochs": 6, "trials": 12, "repeats": 1, "space": {"B": [128, 256]}}

# Each child is forked from one process that has paid for the imports.
KILLED = """
import os, random, signal, sys, time
import tuner, tuner.runners.prepare, dashboards.page
from tests.tuner.runners.tune.serial_driver import install

install("logs")
tuner.run({"dataset": "digits", "epochs": 1, "trials": 1, "repeats": 0}, "warm", progress=False)
rng, kills = random.Random(0), 0
size = lambda: os.path.getsize("out/ledger.jsonl") if os.path.exists("out/ledger.jsonl") else 0
while True:
    goal = size() + rng.choice([1, 300, 2000, 5000])
    if (child := os.fork()) == 0:
        status = 1
        try:
            tuner.run("sweep.yaml", "out", progress=False)
            status = 0
        finally:
            os._exit(status)
    while size() < goal and os.waitid(os.P_PID, child, os.WEXITED | os.WNOHANG | os.WNOWAIT) is None:
        time.sleep(0.001)
    time.sleep(rng.uniform(0, 0.05))
    os.kill(child, signal.SIGKILL)
    if (status := os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])) != -signal.SIGKILL:
        print(kills)
        sys.exit(status)
    kills += 1
    if os.path.exists("out/sweep.json"):
        tuner.load("out").front()
"""

FULL = """
import contextlib, os, shutil, sys
import tuner
from tests.tuner.runners.tune.serial_driver import install
from tuner import cli

def fill():
    steps.append(1)
    if len(steps) == 8:
        with contextlib.suppress(OSError), open("disk/filler", "wb", buffering=0) as file:
            while file.write(bytes(4096)):
                pass

def run():
    sys.argv = ["d2p2", "run", "sweep.yaml", "--out", "disk/out"]
    try:
        cli.main()
    except SystemExit as end:
        return end.code or 0

steps = []
install("logs", fill)
print("status", run(), "rows", len(tuner.load("disk/out").results))
os.remove("disk/filler")
print("status", run())
shutil.copytree("disk/out", "out")
"""


def script(code, folder, prefix=()):
    (folder / "sweep.yaml").write_text(yaml.safe_dump(SWEEP))
    env = os.environ | {"PYTHONPATH": str(ROOT)}
    command = [*prefix, sys.executable, "-c", code]
    done = subprocess.run(command, cwd=folder, env=env, capture_output=True, text=True, timeout=600)
    assert done.returncode == 0, done.stderr
    assert "Traceback" not in done.stderr
    return done


def assert_whole(folder):
    """The trials asked for, each epoch once and in order, and the ε that those epochs cost."""
    records = Records(folder)
    events = [json.loads(line) for line in (folder / "ledger.jsonl").read_text().splitlines()]
    assert set(Counter((e["trial"], e["epoch"]) for e in events if e["event"] == "epoch").values()) == {1}
    assert len(records.history.searched) == SWEEP["trials"]
    assert records.history.repeats
    facts = records.manifest.facts
    for trial in records.history.trials.values():
        assert trial.status in ("complete", "pruned", "diverged")
        assert not trial.retraced
        assert [row.epoch for row in trial.rows] == list(range(1, len(trial.rows) + 1))
        assert trial.status != "complete" or len(trial.rows) == trial.epochs
        params = {k: v for k, v in trial.params.items() if k != "epsilon"} | {"sigma": trial.sigma}
        plan = records.manifest.recipe(params, trial.epochs).plan(facts.n, facts.layer_sizes)
        assert trial.rows[-1].epsilon == pytest.approx(accountant(plan, 1e-5).after_epochs(len(trial.rows)))
    assert not (folder / "checkpoints").exists()


@pytest.mark.long
def test_a_driver_killed_again_and_again_ends_with_the_trials_asked_for(tmp_path):
    assert int(script(KILLED, tmp_path).stdout) >= 6
    assert_whole(tmp_path / "out")


@pytest.mark.needs("unshare")
def test_a_full_disk_is_explained_and_the_sweep_resumes(tmp_path):
    (tmp_path / "disk").mkdir()
    mount = ["sh", "-c", 'mount -t tmpfs -o size=16m small disk && exec "$@"', "sh"]
    done = script(FULL, tmp_path, ["unshare", "--mount", *["--map-root-user"] * (os.getuid() != 0), *mount])
    first, second = (line.split() for line in done.stdout.splitlines() if line.startswith("status"))
    assert (first[1], second[1]) == ("2", "0")
    assert 8 <= int(first[3]) < len(tuner.load(tmp_path / "out").results)
    assert "No space left on device. Free some space, and run the command again." in done.stderr
    assert_whole(tmp_path / "out")


def row(epoch, loss=1.0):
    values = {"epoch": epoch, "epsilon": 0.1 * epoch, "val_accuracy": 0.5, "val_loss": loss, "seconds": 1.0}
    return values | {"sigma": 1.0, "p": None, "last_epoch": 8, "last_epsilon": 0.8}


def test_a_trial_outlasts_any_number_of_deaths_as_long_as_it_gets_on(simulation):
    controller = simulation(trials=1).controller
    for epoch in range(1, 7):
        trial = controller.next()
        controller.report(trial, [row(k) for k in range(1, epoch + 1)], None)
        controller.lost(trial)
    assert (trial.number, trial.status, len(trial.rows), trial.retraced) == (0, "running", 6, [])
    for _ in range(3):
        controller.report(controller.next(), [row(1)], None)
        controller.lost(trial)
    assert trial.status == "failed"
    assert "died 4 times" in trial.error
    assert controller.next() is None


def test_an_epoch_that_comes_out_differently_is_kept_once_and_paid_for_twice(simulation):
    controller = simulation(trials=1).controller
    controller.report(trial := controller.next(), [row(1), row(2)], None)
    controller.lost(trial)
    controller.report(controller.next(), [row(1), row(2, loss=2.0), row(3)], None)
    assert [r.val_loss for r in trial.rows] == [1.0, 1.0, 1.0]
    assert trial.retraced == [2]
