"""Held-out rows that are also training rows, however they were saved."""

import csv
import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from PIL import Image

from trainables import datasets
from trainables.config.task import Task
from trainables.datasets.matching import match
from trainables.datasets.overlap import CAVEAT, IDENTIFIER_CAVEAT, Overlap, find_overlap, shares_rows
from trainables.datasets.row_hashes import mix


@pytest.fixture(autouse=True)
def _in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def people(n, seed=0):
    rng = np.random.default_rng(seed)
    numbers = {name: rng.normal(50, 10, n).round(4) for name in ("age", "weight", "income", "pulse")}
    rest = {"town": rng.choice(["Zürich", "Genève", "Bern"], n), "y": rng.choice(["no", "yes"], n)}
    return pd.DataFrame({"id": [f"P{seed}-{i}" for i in range(n)], **numbers, **rest})


def found(dataset, **keys):
    task = Task(dataset=dataset, **keys)
    return find_overlap(task, datasets.load(task))


def in_tables(train, held_out, key="validation_path", **dataset):
    train.to_csv("train.csv", index=False)
    held_out.to_csv("held.csv", index=False)
    return found({"path": "train.csv", "label": "y", key: "held.csv", **dataset})


SAVES = {
    "line ends": lambda t, path: t.to_csv(path, index=False, lineterminator="\r\n"),
    "tabs": lambda t, path: t.to_csv(path, index=False, sep="\t"),
    "quotes": lambda t, path: t.to_csv(path, index=False, quoting=csv.QUOTE_ALL),
    "encoding": lambda t, path: t.to_csv(path, index=False, encoding="utf-16"),
    "row order": lambda t, path: t[::-1].to_csv(path, index=False),
    "column order": lambda t, path: t[t.columns[::-1]].to_csv(path, index=False),
    "decimal comma": lambda t, path: t.to_csv(path, index=False, sep=";", decimal=","),
    "parquet": lambda t, path: t.astype({"age": "float32"}).to_parquet(path),
    "no id": lambda t, path: t.drop(columns="id").to_csv(path, index=False),
}


@pytest.mark.parametrize("save", SAVES)
def test_a_table_that_was_saved_again_is_a_copy(save):
    people(300).to_csv("train.csv", index=False)
    SAVES[save](people(300), "again.csv")
    dataset = {"path": "train.csv", "label": "y", "ignore": "id"}
    for key in ("validation_path", "test_path"):
        assert "in again.csv are the training rows" in found(dataset | {key: "again.csv"}).copy
    assert shares_rows(Task(dataset=dataset), Path("again.csv"))
    assert shares_rows(Task(dataset={"path": "again.csv", "label": "y"}), Path("train.csv"))


def test_a_set_inside_the_other_is_a_copy():
    rows = people(600)
    assert in_tables(rows, rows[:40]).copy
    assert in_tables(rows[:100], rows).copy
    assert in_tables(rows, pd.concat([rows[:95], people(5, seed=1)])).copy
    assert in_tables(rows, rows.sample(600, replace=True, random_state=0)).copy
    assert in_tables(pd.concat([rows, rows]), rows[:200]).copy
    assert in_tables(rows, rows[:200], train_rows=100).copy


@pytest.mark.parametrize("shared", [1, 70])
def test_a_partial_overlap_is_counted_for_the_owner_alone(shared):
    overlap = in_tables(people(500), pd.concat([people(500)[:shared], people(200 - shared, 1)]), test_size=0)
    assert overlap.copy is None
    data = overlap.noted(datasets.load(Task(dataset={"path": "train.csv", "label": "y"})))
    assert f"Of the 200 validation rows in held.csv, {shared} matched a training row." in data.warnings[-1]
    assert data.caveats[-1] == CAVEAT
    assert not any(map(str.isdigit, CAVEAT))


def test_other_rows_pass():
    assert in_tables(people(500), people(500, seed=1)) == Overlap()
    task = Task(dataset={"path": "train.csv", "label": "y"})
    Path("notes.csv").write_text("a,b\n1,2\n")
    assert not any(shares_rows(task, Path(name)) for name in ("held.csv", "notes.csv", "absent.csv", "."))


def test_a_table_of_few_distinct_rows_is_a_copy_only_of_itself():
    rows, others = (people(1000, seed)[["town", "y"]] for seed in (0, 1))
    assert in_tables(rows, others) == in_tables(rows, others[:100]) == Overlap()
    assert in_tables(rows, rows.sample(frac=1, random_state=0)).copy


def coarse(n, seed=0, **columns):
    """The model sees six kinds of row, so nearly every row matches another by chance."""
    return people(n, seed)[["town", "y"]].assign(**columns)


TELLING = {
    "identifier": (lambda seed: {"id": people(1000, seed)["id"]}, []),
    "row number": (lambda seed: {"id": np.arange(1000) + 1000 * seed}, []),
    "ignored measurement": (lambda seed: {"pulse": people(1000, seed)["pulse"]}, ["pulse"]),
    "unnamed index": (lambda seed: {"": np.arange(1000) + 1000 * seed}, []),
}


@pytest.mark.parametrize("column", TELLING)
def test_lines_of_a_coarse_table_are_known_by_the_cells_that_the_model_never_gets(column):
    make, ignore = TELLING[column]
    rows, others = (coarse(1000, seed, **make(seed)).iloc[:, ::-1] for seed in (0, 1))
    keys = {"ignore": ignore, "test_size": 0, "min_count": 5}
    assert in_tables(rows, others[:100], **keys) == Overlap()
    part = in_tables(rows, pd.concat([rows[500:530], others[:70]]), **keys)
    assert part.copy is None
    assert ", 30 matched" in part.partial["validation"]
    for lines in (rows[:100], rows.sample(100, random_state=0)):
        assert in_tables(rows, lines, **keys).copy
    assert shares_rows(Task(dataset={"path": "train.csv", "label": "y", **keys}), Path("held.csv"))


def test_files_that_each_number_their_own_rows_share_nothing():
    rows, others = coarse(1000, id=range(1000)), coarse(200, 1, id=range(200))
    for held_out in (others, others.sample(frac=1, random_state=0)):
        assert in_tables(rows, held_out, min_count=5) == Overlap()


@pytest.mark.parametrize(
    ("name", "keys"),
    [
        ("patient_id", {}),
        ("patient_id", {"ignore": "patient_id"}),
        ("ref", {}),
        ("ref", {"columns": {"ref": "identifier"}}),
    ],
)
def test_an_id_in_both_files_is_reported_though_its_rows_differ(name, keys):
    rows, later = people(300), people(100, 1)
    later.loc[:6, "id"] = rows["id"][:7]
    rows, later = (table.rename(columns={"id": name}) for table in (rows, later))
    overlap = in_tables(rows, later, test_size=0, min_count=5, **keys)
    assert (overlap.copy, overlap.partial) == (None, {})
    data = overlap.noted(datasets.load(Task(dataset={"path": "train.csv", "label": "y"})))
    assert f"{name!r} among the validation rows in held.csv, 7 also occur" in data.warnings[-1]
    assert data.caveats[-1] == IDENTIFIER_CAVEAT


@pytest.mark.parametrize("kinds", [12, 300, 3000, 10**5, 10**7])
def test_chance_matches_raise_no_alarm_but_a_near_copy_does(kinds):
    rng = np.random.default_rng(kinds)

    def sample(n, skew):
        values = (kinds * rng.random(n) ** skew).astype(np.uint64)
        return mix(np.stack(np.divmod(values, np.uint64(kinds**0.5)), axis=1))

    for _ in range(20):
        train = sample(1000, 2)
        # The last is from another population, which lies where the training rows are densest.
        for held_out in (sample(1000, 2), sample(100, 2), sample(300, 6)):
            assert not match(train, held_out).beyond_chance
        assert match(train, rng.permutation(train)[3:]).is_copy


def test_arrays():
    rng = np.random.default_rng(0)
    x, y = rng.normal(size=(400, 6)), np.arange(400) % 2
    np.savez("a.npz", x=x[:200], y=y[:200])
    np.savez_compressed("again.npz", x=x[199::-1].astype(np.float32), y=y[199::-1])
    np.savez("inside.npz", x=x[:200], y=y[:200], x_val=x[:50], y_val=y[:50])
    np.savez("other.npz", x=x[200:], y=y[200:])
    np.savez("part.npz", x=x[190:], y=y[190:])
    assert found({"path": "a.npz", "validation_path": "again.npz"}).copy
    assert "validation rows in inside.npz" in found("inside.npz").copy
    assert found({"path": "a.npz", "test_path": "other.npz"}) == Overlap()
    assert list(found({"path": "a.npz", "test_path": "part.npz"}, validation="test").partial) == ["test"]
    names = ("again.npz", "inside.npz", "part.npz", "other.npz")
    assert [shares_rows(Task(dataset="a.npz"), Path(name)) for name in names] == [True, True, True, False]


@pytest.mark.parametrize("features", [None, "scattering"])
def test_renamed_images(features):
    for folder, seed, name in (("a", 0, "{}.png"), ("again", 0, "copy of {}.bmp"), ("other", 1, "{}.png")):
        for i, pixels in enumerate(
            np.random.default_rng(seed).integers(256, size=(30, 8, 8), dtype=np.uint8)
        ):
            Path(folder, "ab"[i % 2]).mkdir(parents=True, exist_ok=True)
            Image.fromarray(pixels).save(Path(folder, "ab"[i % 2], name.format(i)))
    dataset = {"path": "a", "train_rows": 8}
    assert found(dataset | {"validation_path": "again"}, features=features).copy
    assert found(dataset | {"validation_path": "other"}, features=features) == Overlap()
    task = Task(dataset=dataset, features=features)
    assert [shares_rows(task, Path(name)) for name in ("again", "other")] == [True, False]


@pytest.mark.parametrize("form", ["x[a:b], y[a:b]", "list(zip(x[a:b], y[a:b]))"])
def test_factories(form):
    Path("rows.py").write_text(
        "import torch\n"
        "def build(start):\n"
        "    x, y = 1e-6 * torch.randn(400, 6), torch.arange(400) % 2\n"
        f"    part = lambda a, b: ({form})\n"
        "    return {'train': part(0, 200), 'val': part(start, start + 100)}\n"
    )
    copy, part, other = (
        found({"factory": f"{Path.cwd()}/rows.py:build", "args": {"start": start}, "test_size": 0})
        for start in (0, 180, 200)
    )
    assert "in rows.py:build are the training rows" in copy.copy
    assert "20 matched" in part.partial["validation"]
    assert other == Overlap()


AUGMENTED = """
import torch
from torch.utils.data import ConcatDataset, Dataset, Subset

X = torch.arange(1200.0).view(200, 6).sin()

class Noisy(Dataset):
    def __init__(self, start=0, stop=200):
        self.rows = range(start, stop)
    def __len__(self):
        return len(self.rows)
    def __getitem__(self, index):
        return X[self.rows[index]] + torch.randn(6), self.rows[index] % 2

def build():
    rows = Noisy()
    part = lambda start, stop: Subset(rows, range(start, stop))
    return {}
"""


@pytest.mark.parametrize(
    ("sets", "outcome"),
    [
        ("dict(train=rows, val=rows, test=rows)", "copy"),
        ("dict(train=rows, val=Noisy())", "copy"),
        ("dict(train=ConcatDataset([part(0, 50), part(50, 200)]), val=part(20, 70))", "copy"),
        ("dict(train=part(0, 120), val=part(100, 200))", "20 matched"),
        ("dict(train=Noisy(0, 120), val=Noisy(100, 200))", "20 matched"),
        ("dict(train=part(0, 100), val=part(100, 200))", None),
    ],
)
def test_augmentation_does_not_hide_a_shared_row(sets, outcome):
    Path("rows.py").write_text(AUGMENTED.format(sets))
    unsplit = {} if "test=" in sets else {"test_size": 0}
    overlap = found({"factory": f"{Path.cwd()}/rows.py:build", **unsplit})
    assert bool(overlap.copy) == (outcome == "copy")
    if outcome is None:
        assert overlap == Overlap()
    elif outcome != "copy":
        assert outcome in overlap.partial["validation"]


def test_one_dataset_in_two_sets_is_a_copy_even_if_no_two_readings_agree():
    code = AUGMENTED.format("dict(train=rows, val=rows)").replace("randn(6)", "randn(6, generator=OWN)")
    Path("rows.py").write_text(f"{code}\nOWN = torch.Generator()")
    assert found({"factory": f"{Path.cwd()}/rows.py:build", "test_size": 0}).copy


def test_one_match_by_chance_is_no_overlap_in_a_table_with_hats(tmp_path):
    example = Path(__file__).parents[3] / "examples/table"
    patients = runpy.run_path(str(example / "make_patients.py"))["patients"]
    rows = patients(5000, np.random.default_rng(1))
    rows.to_csv(tmp_path / "private.csv", index=False)
    keys = {
        "path": tmp_path / "private.csv",
        "label": "outcome",
        "split_key": "d2p2",
        "min_count": 5,
        "pieces": 8,
    }
    assert not shares_rows(Task(dataset=keys), example / "patients.csv")
