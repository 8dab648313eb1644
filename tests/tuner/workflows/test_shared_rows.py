"""What the commands do about rows that are in two sets."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import yaml

DATASET = {"path": "train.csv", "label": "y", "test_size": 0}
CONFIG = {"dataset": DATASET, "sigma": 2, "epochs": 1, "B": 100}


@pytest.fixture(autouse=True)
def _tables(call):
    rows = pd.DataFrame(np.random.default_rng(0).normal(size=(600, 4)), columns=list("abcd"))
    rows["y"] = np.arange(600) % 2
    rows[:300].to_csv("train.csv", index=False)
    rows[:300][::-1].to_csv("again.csv", index=False, sep=";")
    rows[263:].to_csv("part.csv", index=False)


def written(values, **dataset):
    Path("c.yaml").write_text(yaml.safe_dump(values | {"dataset": DATASET | dataset}))
    return "c.yaml"


def unwrapped(text):
    return " ".join(text.split())


def test_train_refuses_a_copy_and_counts_a_partial_overlap(call):
    assert "are the training rows" in call("train", written(CONFIG, validation_path="again.csv"), status=2)
    assert "will refuse" in unwrapped(call("plan", written({}, validation_path="again.csv")))
    said = call("train", written(CONFIG, validation_path="part.csv"), "--out", "m", stderr=True)
    assert "37 matched a training row" in unwrapped(said)
    assert not any(b"37 matched" in path.read_bytes() for path in Path("m").iterdir())


def test_a_private_search_refuses_a_partial_overlap_unless_validation_is_public(call):
    search = {"search": "private", "epsilon": 8, "trials": 2, "epochs": 1}
    search["space"] = {"method": "dpsgd", "B": 100, "lr": [0.1, 1]}
    error = call("plan", written(search, validation_path="part.csv"), status=2)
    assert "never both" in unwrapped(error)
    said = call("plan", written(search | {"public_validation": True}, validation_path="part.csv"))
    assert "37 matched" in unwrapped(said)


@pytest.mark.parametrize("file", ["again.csv", "part.csv"])
def test_a_file_that_shares_rows_with_the_sweeps_is_no_proxy(call, file):
    rows = {"path": str(Path("train.csv").resolve())}
    expect = {"n": 270, "tuning": {"search": "grid", "delta": 1e-5, "epsilon": 9, "rows": rows}}
    config = written(CONFIG | {"expect": expect}, path=file)
    assert "leave out --proxy" in call("train", config, "--proxy", status=2)
