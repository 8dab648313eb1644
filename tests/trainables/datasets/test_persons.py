"""With `dataset.person`, people are what is split, counted and compared."""

from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
import torch

from trainables.config.task import Task
from trainables.datasets import load
from trainables.datasets.overlap import PERSON_CAVEAT, find_overlap, shares_rows
from trainables.datasets.tables.identifiers import SHARED_BY_PEOPLE
from trainables.errors import UserError

FORMAT_2 = {"split_key": "d2p2", "min_count": 5}


def visits(people=range(400), seed=0):
    """One to six rows each. The input `own` gives away whose a row is."""
    rng = np.random.default_rng(seed)
    own = rng.permutation(np.repeat(people, rng.integers(1, 7, len(people))))
    columns = {"x": rng.normal(size=len(own)), "y": rng.choice(["no", "yes"], len(own))}
    return pd.DataFrame({"own": own, "who": [f"p{number}" for number in own], **columns})


@pytest.fixture
def task(tmp_path):
    def make(frame, other=None, validation=None, **keys):
        frame.to_csv(tmp_path / "visits.csv", index=False)
        if other is not None:
            other.to_csv(tmp_path / "other.csv", index=False)
            keys["validation_path"] = tmp_path / "other.csv"
        dataset = {"path": tmp_path / "visits.csv", "label": "y", "person": "who", **FORMAT_2, **keys}
        dataset.setdefault("columns", {"own": {"mean": 0, "std": 1024}})
        return Task(dataset=dataset, validation=validation)

    return make


def owners(rows):
    return (rows.take(torch.arange(len(rows)))[0][..., 0] * 1024).round().long()


def members(data):
    return [set(owners(rows).flatten().tolist()) for rows in (data.train.rows, data.val, data.test)]


@pytest.mark.parametrize("keys", [FORMAT_2, dict.fromkeys(FORMAT_2)], ids=["format 2", "format 1"])
def test_each_person_is_in_one_set_and_n_counts_people(task, keys):
    frame = visits()
    data = load(task(frame, **keys)).to("cpu")
    train, val, test = members(data)
    assert sorted([*train, *val, *test]) == list(range(400))
    assert data.summary["people"] == {"train": len(train), "validation": len(val), "test": len(test)}
    assert sum(data.summary["rows"].values()) == len(frame)
    grouped = owners(data.train)
    assert (grouped == grouped[:, :1]).all()
    assert sorted(grouped[:, 0].tolist()) == sorted(train)
    assert data.input_shape == (2,)
    assert not data.caveats


def test_one_person_with_many_rows_moves_nobody_else(task):
    frame = visits()
    extra = pd.DataFrame({"own": 999, "who": "new", "x": np.arange(1000) / 1000, "y": "no"})
    before = members(load(task(frame, validation=60)))
    after = members(load(task(pd.concat([extra, frame[::-1]]), validation=60)))
    assert [some - {999} for some in after] == before
    assert 40 < len(before[1]) < 80


def test_rows_with_no_id_are_left_out(task):
    frame = visits()
    frame.loc[[3, 5, 8], "who"] = ["", "N/A", "unknown"]
    data = load(task(frame, missing=["Unknown"]))
    assert sum(data.summary["rows"].values()) == len(frame) - 3
    assert any("'who' are left out: 3, the first at visits.csv, line 5" in text for text in data.warnings)


@pytest.mark.parametrize("suffix", ["csv", "parquet"])
def test_long_ids_stay_apart(task, tmp_path, suffix):
    frame = visits()
    frame["who"] = [Decimal(10**19 + int(number)) for number in frame["own"]]
    frame.to_parquet(tmp_path / "visits.parquet")
    assert sum(load(task(frame, path=tmp_path / f"visits.{suffix}")).summary["people"].values()) == 400


def test_what_one_held_out_person_repeats_is_not_saved(task):
    other = visits(range(500, 600)).assign(job="clerk")
    other = pd.concat([other, other.iloc[[0] * 8].assign(job="astronaut", y="rare")])
    frame = visits().assign(job="clerk")
    saved = load(task(frame, pd.concat([other, other.iloc[[1] * 8].assign(job="diver")])))
    assert saved.classes == ("no", "yes")
    assert saved.preprocessing["columns"][-1]["categories"] == ["clerk"]
    by_row = load(task(frame, other, person=None, ignore=["who"]))
    assert "astronaut" in by_row.preprocessing["columns"][-1]["categories"]
    assert "rare" in by_row.classes


def test_repeated_identifiers_suggest_a_person_and_shared_ones_still_warn(task):
    frame = visits().rename(columns={"who": "patient_id"})
    frame["ssn"] = frame["patient_id"]
    by_row = load(task(frame, person=None))
    assert any("set dataset.person to 'patient_id'" in text for text in by_row.warnings)
    assert not load(task(frame, person="patient_id", ignore=["patient_id"])).caveats
    data = load(task(frame.assign(household_id=frame["own"] // 3), person="patient_id"))
    assert data.caveats == (SHARED_BY_PEOPLE,)
    assert any("Up to 3 people share a value of 'household_id'" in text for text in data.warnings)


@pytest.mark.parametrize(("start", "shared"), [(400, 0), (399, 1), (300, 100)])
def test_people_in_two_files_are_an_overlap_though_no_row_matches(task, start, shared):
    both = task(visits(), visits(range(start, start + 100), seed=1), test_size=0)
    data = load(both)
    overlap = find_overlap(both, data)
    assert bool(overlap.copy) == (shared == 100)
    assert (PERSON_CAVEAT in overlap.noted(data).caveats) == bool(shared)
    if shared:
        assert f"other.csv, {shared} also have training" in (overlap.copy or overlap.partial["validation"])


def test_a_copy_without_the_ids_still_shares_rows(task, tmp_path):
    frame = visits()
    frame.drop(columns="who").to_csv(tmp_path / "copy.csv", index=False)
    assert shares_rows(task(frame), tmp_path / "copy.csv")


def test_the_fingerprint_follows_whose_the_rows_are(task):
    frame, other = visits(), visits(range(500, 600))
    before = load(task(frame, other, test_size=0)).fingerprint
    frame.loc[0, "who"] = "someone else"
    assert load(task(frame, other, test_size=0)).fingerprint != before


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"person": "y"}, "both person and label"),
        ({"person": "Y"}, "both dataset.person and dataset.label"),
        ({"person": " "}, "person is empty"),
        ({"person": "whom"}, "no column called 'whom'"),
        ({"person": "own"}, "never an input"),
        ({"person": "OWN"}, "the label or the person"),
        ({"person": "blank"}, "no row with a value in the column 'blank'"),
        ({"train_rows": 1000}, "training people"),
        ({"path": None, "name": "digits", "label": None, "columns": {}}, "person does not apply"),
    ],
)
def test_mistakes_are_named(task, keys, message):
    with pytest.raises(ValueError, match=message):
        load(task(visits().assign(blank=""), **keys))


def test_arrays_have_no_person(tmp_path):
    np.savez(tmp_path / "rows.npz", x=np.zeros((50, 2)), y=np.arange(50) % 2)
    with pytest.raises(UserError, match=r"person does not apply to an \.npz"):
        load(Task(dataset={"path": tmp_path / "rows.npz", "person": "who"}))
