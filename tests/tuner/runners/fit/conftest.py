import json

import numpy as np
import pandas as pd
import pytest

from tests.conftest import fit_in_process, seed_noise


def patients(count, seed):
    """The outcome bends with age, so that a linear path alone cannot learn it."""
    rng = np.random.default_rng(seed)
    table = pd.DataFrame(
        {
            "patient_id": [f"P{seed}-{number}" for number in range(count)],
            "age": rng.integers(18, 90, count),
            "income": np.where(rng.random(count) < 0.2, np.nan, rng.lognormal(10, 1, count).round(2)),
            "smoker": rng.choice(["never", "former", "Current"], count),
            "seen": pd.to_datetime(rng.integers(18000, 20000, count), unit="D").strftime("%d/%m/%Y"),
        }
    )
    risk = abs(table["age"] - 54) / 6 - 3.5 + 2 * (table["smoker"] == "Current") + rng.logistic(0, 0.4, count)
    return table.assign(outcome=np.where(risk > 0, "Readmitted", "recovered"))


@pytest.fixture
def table(tmp_path):
    patients(1500, 0).to_csv(tmp_path / "patients.csv", index=False)
    return tmp_path / "patients.csv"


@pytest.fixture
def fit(monkeypatch, tmp_path, table):
    """`tuner.fit`, short, seeded and without Ray."""
    import tuner

    seed_noise(monkeypatch)
    fit_in_process(monkeypatch)

    def run(data=table, out="out", **keys):
        keys = {"label": "outcome", "epsilon": 4, "epochs": 2} | keys
        return tuner.fit(data, tmp_path / out, **keys)

    return run


def events(folder, kind=None):
    found = map(json.loads, (folder / "ledger.jsonl").read_text().split("\n")[:-1])
    return [event for event in found if kind in (None, event["event"])]


def published(folder):
    files = [path for path in folder.rglob("*") if path.is_file() and "owner-only" not in path.parts]
    return b"".join(path.read_bytes() for path in files)
