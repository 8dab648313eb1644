"""Columns as ordinary tables have them, from the file to predictions, by `run` and by `fit`."""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from trainables.config.task import Task
from trainables.datasets import load

N = 4000


@pytest.fixture
def parcels(call):
    """The label is the vote of five columns, so each must be read rightly."""
    random = np.random.default_rng(0)
    months, minutes = random.integers(0, 300, N), random.integers(0, 1440, N)
    mass, first, second = (random.uniform(1, 99, N).round(1) for _ in range(3))
    depot = random.choice(["17", "240", "305", "412", "B52"], N)
    votes = [months > 150, minutes > 720, mass > 50, second > 50, np.isin(depot, ["B52", "240"])]
    frame = pd.DataFrame(
        {
            "made": [f"{1998 + month // 12}-{month % 12 + 1:02}" for month in months],
            "sent": [f"{minute // 60:02}:{minute % 60:02}" for minute in minutes],
            "mass": [f"{each} kg" for each in mass],
            "depot": depot,
            "mark": first,
            "mark.1": second,
            "late": np.sum(votes, axis=0) >= 3,
        }
    )
    Path("parcels.csv").write_text(frame[500:].to_csv(index=False).replace("mark.1", "mark"))
    return frame[:500]


@pytest.mark.parametrize("way", ["run", "fit"])
def test_months_times_units_codes_and_a_repeated_name(way, job, parcels):
    model, _ = job(way, {"dataset": {"path": "parcels.csv", "label": "late"}})
    found = model.predict_frame(parcels)
    assert found["prediction"].dtype == bool
    assert (found["prediction"] == parcels["late"]).mean() > 0.8
    ends = {
        "made": ("1999-01", "2021-06"),
        "sent": ("02:00", "22:00"),
        "mass": ("5 kg", "95 kg"),
        "depot": ("305", "B52"),
        "mark.1": (5, 95),
    }
    for column, values in ends.items():
        low, high = (model.predict_frame(parcels.assign(**{column: each})) for each in values)
        assert high["probability_True"].mean() - low["probability_True"].mean() > 0.15, column


def test_the_guesses_are_warned_of(parcels, call):
    frame = parcels.assign(ticket=[f"RB {row}" if row % 5 == 0 else 9000 + row for row in range(500)])
    Path("few.csv").write_text(frame.to_csv(index=False).replace("mark.1", "mark"))
    said = call("plan", "--set", "dataset.path=few.csv", "--set", "dataset.label=late")
    assert "more than one column called 'mark'" in said
    assert "'depot' mixes numbers with codes such as 'B52', and is read as categories" in said
    assert "and is left out as an identifier" in said
    assert "per person" not in said


def test_a_stored_sweep_keeps_its_reading(parcels):
    parcels.drop(columns="depot").to_csv("old.csv", index=False)
    data = load(Task(dataset={"path": "old.csv", "label": "late"}))
    assert [column["name"] for column in data.preprocessing["columns"]] == ["mark", "mark.1"]


def test_new_rows_are_matched_or_warned_of(job):
    random = np.random.default_rng(0)
    frame = pd.DataFrame(
        {"fed": random.choice(["yes", "no"], 600), "roof": random.choice(["None", "Tin", "Tile"], 600)}
    )
    frame.assign(grade=(frame["fed"] == "yes") * 1 + (frame["roof"] == "None")).to_csv("a.csv", index=False)
    model, _ = job("run", {"dataset": {"path": "a.csv", "label": "grade"}})
    frame.index = frame.index[::-1] + 7
    expected = model.predict_frame(frame)
    assert expected["prediction"].dtype == np.int64
    assert expected.index.equals(frame.index)
    assert model.predict(frame)[0] == str(expected["prediction"].iloc[0])

    with warnings.catch_warnings(action="error"):
        as_pandas_has_it = frame.assign(fed=frame["fed"] == "yes", roof=frame["roof"].replace("None", np.nan))
        pd.testing.assert_frame_equal(model.predict_frame(as_pandas_has_it), expected)
    with pytest.warns(UserWarning, match=r"'roof', 600 of 600 rows .*'Thatch'"):
        model.predict(frame.assign(roof="Thatch"))
