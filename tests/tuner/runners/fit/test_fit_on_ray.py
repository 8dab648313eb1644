"""The installed command, with its trials on a Ray of its own."""

import json
import os
import signal
import subprocess

import psutil
import pytest

from tests.tuner.cluster.local_cluster import D2P2, until
from tests.tuner.runners.fit.conftest import events
from tests.tuner.runners.fit.test_resuming import check_books


@pytest.mark.long
def test_a_fit_that_is_killed_among_its_trials_resumes(d2p2, table, tmp_path):
    out = tmp_path / "out"
    words = [
        "fit",
        table,
        "--label",
        "outcome",
        "--epsilon",
        "4",
        "--set",
        "trials=5",
        "--out",
        out,
        "--json",
    ]
    first = subprocess.Popen([D2P2, *map(str, words)], stderr=subprocess.DEVNULL)
    try:
        until(lambda: (out / "ledger.jsonl").exists() and events(out, "end"))
    finally:
        family = psutil.Process(first.pid).children(recursive=True)
        os.kill(first.pid, signal.SIGKILL)
        first.wait()
        for process in psutil.wait_procs(family, timeout=10)[1]:
            process.kill()
    before = events(out)
    assert not (out / "model").exists()

    found = json.loads(d2p2(*words).stdout)
    assert events(out)[: len(before)] == before
    assert (found["trials"], len(events(out, "epoch"))) == (5, 6)
    assert found["score"] > found["baseline"] + 0.1
    check_books(out)
