"""From format 2 on, a table's numbers get hats on their quantiles, and the default model is `tabular`."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from search_spaces.sweep_file import SweepFile
from trainables.datasets import load
from trainables.models.build import model_title


def read(tmp_path, frame, version=2, **keys):
    frame.assign(y=np.arange(len(frame)) % 2).to_csv(tmp_path / "rows.csv", index=False)
    dataset = {"path": tmp_path / "rows.csv", "label": "y", **keys}
    sweep = SweepFile(dataset=dataset, format=version).resolved(Path())
    data = load(sweep)
    return model_title(sweep, data), {c["name"]: c.get("knots", []) for c in data.preprocessing["columns"]}


@pytest.fixture
def frame():
    random = np.random.default_rng(0)
    return pd.DataFrame(
        {
            "weight": random.lognormal(size=3000),
            "price": random.integers(2000, size=3000),
            "gain": np.where(random.random(3000) < 0.8, 0, random.integers(10**5, size=3000)),
            "flag": random.integers(2, size=3000),
        }
    )


def test_knots_cut_a_column_evenly_and_none_is_a_value_of_few_rows(tmp_path, frame):
    model, knots = read(tmp_path, frame)
    assert model == "tabular"
    assert [len(knots[name]) for name in ("weight", "price", "flag")] == [9, 9, 0]
    assert len(knots["gain"]) > 5
    shares = [(frame["weight"] <= knot).mean() for knot in knots["weight"]]
    assert shares == pytest.approx(np.linspace(0.01, 0.99, 9), abs=0.06)
    assert knots["gain"][0] == 0
    for name, each in knots.items():
        assert all((frame[name] == knot).sum() not in range(1, 5) for knot in each)


def test_one_extreme_row_shows_in_no_knot(tmp_path, frame):
    frame.loc[::300, "weight"] = 1e9 + np.arange(10)
    assert max(read(tmp_path, frame)[1]["weight"]) < 100


def test_a_declared_range_takes_nothing_from_the_rows(tmp_path, frame):
    knots = read(tmp_path, frame, columns={"price": {"range": [0, 800]}})[1]
    assert knots["price"] == list(range(0, 801, 100))


def test_format_1_keeps_its_encoding_and_its_model(tmp_path, frame):
    assert read(tmp_path, frame, version=1) == ("linear", {name: [] for name in frame})


def test_pieces_0_turns_hats_off(tmp_path, frame):
    assert not any(read(tmp_path, frame, pieces=0)[1].values())
