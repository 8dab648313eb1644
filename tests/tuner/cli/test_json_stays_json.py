"""Ray prints a cluster's notices to stdout at any moment, and `--json` must still parse."""

import json
from pathlib import Path

from tuner.workflows import fitting

NOTICE = "(raylet) A node has died."


def test_doctor(call, monkeypatch):
    monkeypatch.setattr("tuner.workflows.doctor.diagnose", lambda _: print(NOTICE) or {"here": []})
    assert json.loads(call("doctor", "--json")) == {"here": []}


def test_fit(call, monkeypatch):
    real = fitting.run_document  # imported before the patch, which it would otherwise keep
    monkeypatch.setattr("tuner.workflows.driver.run_document", lambda *given: print(NOTICE) or real(*given))
    Path("rows.csv").write_text("x,y\n" + "".join(f"{row % 7},{row % 2}\n" for row in range(1500)))
    printed = call("fit", "rows.csv", "--label", "y", "--epsilon", 3, "--set", "trials=1", "--json")
    assert 2.9 < json.loads(printed)["epsilon"] <= 3
