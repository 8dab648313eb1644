"""With a key, taking a row out of the source changes one set by one row."""

from collections import Counter

import numpy as np
import pandas as pd
import pytest
import torch
from PIL import Image

from search_spaces.document import Document
from search_spaces.sweep_file import SweepFile
from trainables import datasets
from trainables.config.dataset import BY_POSITION, FACTORY_DRAWS
from trainables.errors import UserError

# Declared, so that a row's encoding shows which row it is.
TABLE = {"label": "y", "classes": ["a", "b"], "columns": {"x": {"mean": 0, "std": 1000, "fill": 0}}}
ARRAYS = {"classes": [0, 1], "mean": 0, "std": 1000}
FACTORY = """
import numpy as np, torch

def make(path, lazy=False, noise=0.0):
    stored = np.load(path)
    x, y = torch.tensor(stored["x"]).float(), torch.tensor(stored["y"])

    class Lazy(torch.utils.data.Dataset):
        def __len__(self):
            return len(x)

        def __getitem__(self, index):
            return x[index] + noise * torch.rand(1), y[index]

    return Lazy() if lazy else (x, y)
"""


def load(dataset, **keys):
    return datasets.load(Document.of({"dataset": dataset, **keys}, "sweep").validate(SweepFile))


def source(kind, values, folder):
    """A `dataset` whose rows have these values."""
    folder.mkdir(exist_ok=True)
    values, path = np.array(values), folder / f"rows.{kind}"
    frame = pd.DataFrame({"x": values, "y": np.where(values % 2, "a", "b")})
    if kind in ("csv", "parquet"):
        frame.to_csv(path, index=False) if kind == "csv" else frame.to_parquet(path)
        return {"path": path, **TABLE}
    if kind == "images":
        for value, label in frame.itertuples(index=False):
            (path / label).mkdir(parents=True, exist_ok=True)
            Image.new("RGB", (1, 1), (value % 256, value // 256, 0)).save(path / label / f"{value}.png")
        return {"path": path, "mean": 0, "std": 1, "image_size": 1, "channels": 3}
    np.savez(folder / "rows.npz", x=values[:, None], y=values % 2)
    if kind == "npz":
        return {"path": path, **ARRAYS}
    (folder / "make.py").write_text(FACTORY)
    arguments = {"path": str(folder / "rows.npz"), "lazy": kind == "lazy"}
    return {"factory": f"{folder}/make.py:make", "args": arguments, "classes": [0, 1]}


def sets_of(data):
    return Counter(
        (name, tuple(row.flatten().tolist()))
        for name in ("train", "val", "test")
        for rows in [getattr(data, name)]
        for row in rows.take(torch.arange(len(rows)))[0]
    )


def moved(one, other):
    return (sets_of(one) - sets_of(other)).total() + (sets_of(other) - sets_of(one)).total()


@pytest.mark.parametrize("kind", ["csv", "parquet", "npz", "images", "tensors", "lazy"])
def test_removing_a_row_moves_no_other(kind, tmp_path):
    whole = load(source(kind, range(300), tmp_path / "whole"))
    assert whole.caveats == ()
    assert moved(whole, load(source(kind, range(1, 300), tmp_path / "less"))) == 1


def test_format_1_keeps_its_split_and_says_what_that_means(tmp_path):
    whole = load(source("csv", range(300), tmp_path), format=1)
    assert (len(whole.train), len(whole.val), len(whole.test), whole.caveats) == (243, 27, 30, (BY_POSITION,))
    assert moved(whole, load(source("csv", range(1, 300), tmp_path), format=1)) > 20


def test_counts_of_rows_move_none_even_where_the_round_number_changes(tmp_path):
    def counted(first, **more):
        dataset = source("csv", range(first, 1051), tmp_path) | {"test_size": 300, "train_rows": 400} | more
        return load(dataset, validation=200)

    whole = counted(0)
    assert counted(1).split_rows != whole.split_rows
    assert moved(whole, counted(1, split_rows=whole.split_rows)) <= 1
    assert counted(500, split_rows=whole.split_rows, train_rows=None).split_rows == 550


@pytest.mark.parametrize("distinct", [4, 20_000])
def test_the_sets_have_about_the_sizes_asked_for(distinct, tmp_path):
    values = np.arange(20_000) % distinct
    whole = load(source("csv", values, tmp_path) | {"test_size": 0.2, "train_rows": 5000}, validation=2000)
    assert [len(whole.train), len(whole.val), len(whole.test)] == pytest.approx([5000, 2000, 4000], rel=0.06)


def test_one_of_many_equal_rows_moves_no_other(tmp_path):
    values = np.arange(400) % 4
    assert moved(load(source("csv", values, tmp_path)), load(source("csv", values[1:], tmp_path))) == 1


def test_the_sets_follow_the_key_and_not_the_order_or_the_file_format(tmp_path):
    whole = load(source("csv", range(300), tmp_path))
    assert moved(whole, load(source("parquet", range(299, -1, -1), tmp_path))) == 0
    assert moved(whole, load(source("csv", range(300), tmp_path) | {"split_key": "another"})) > 20


def test_the_hashes_are_those_that_stored_sweeps_rely_on(tmp_path):
    held_out = {
        kind: load(source(kind, range(40), tmp_path / kind)).val.positions.tolist()
        for kind in ("csv", "npz", "images", "tensors")
    }
    assert held_out == {
        "csv": [31, 35, 38],
        "npz": [9, 13, 15, 18, 20, 26, 28],
        "images": [1, 9, 16, 25],
        "tensors": [5, 8, 18, 37],
    }


def test_rows_that_differ_at_each_reading_are_split_by_position_with_a_caveat(tmp_path):
    dataset = source("lazy", range(100), tmp_path)
    dataset["args"]["noise"] = 1.0
    assert load(dataset).caveats == (BY_POSITION,)


def held_out_rows(dataset):
    data = load(dataset)
    return [[row for row in rows.positions.tolist() if row < 200] for rows in (data.val, data.test)]


DAYS = list(pd.date_range("2024-01-01", periods=200))
HOURS = [day + pd.Timedelta(hours=9) for day in DAYS]
# A column, and one more value that makes pandas store or write all the others differently.
RETYPED = {
    "a gap among integers": (list(range(-100, 100)), None),
    "a fraction among integers": (list(range(200)), 0.5),
    "a fraction among large integers": ([10**12 + i for i in range(200)], 0.5),
    "a time among dates": (DAYS, pd.Timestamp("2025-01-01 09:30")),
    "a fraction of a second": (HOURS, pd.Timestamp("2025-01-01 09:30:00.25")),
}
SAVES = {
    "csv": lambda frame, path: frame.to_csv(path, index=False),
    "csv with commas": lambda frame, path: frame.to_csv(path, index=False, sep=";", decimal=","),
    "parquet": lambda frame, path: frame.to_parquet(path),
}


@pytest.mark.parametrize("save", SAVES)
@pytest.mark.parametrize("change", RETYPED)
def test_a_row_that_changes_a_columns_type_moves_no_other(change, save, tmp_path):
    values, odd = RETYPED[change]
    found = []
    for column in (values, [*values, odd]):
        frame = pd.DataFrame({"c": column, "x": 1, "y": np.resize(["a", "b"], len(column))})
        SAVES[save](frame, tmp_path / "rows")
        found.append(held_out_rows({"path": tmp_path / "rows", **TABLE, "ignore": "c"}))
    assert found[0] == found[1]


def test_the_type_of_an_array_of_labels_moves_no_row(tmp_path):
    found = []
    for kind in (int, float, np.float32, bool):
        np.savez(tmp_path / "rows.npz", x=np.arange(200)[:, None], y=(np.arange(200) % 2).astype(kind))
        found.append(held_out_rows({"path": tmp_path / "rows.npz", "min_count": 1}))
    assert found == found[:1] * 4


@pytest.mark.parametrize(
    ("top", "inputs"),
    [
        ("", "X + torch.randn(200, 1)"),
        ("", "X + torch.tensor(np.random.rand(200, 1))"),
        ("", "X[random.sample(range(200), 200)]"),
        ("X = X + torch.randn(200, 1)", "X"),
        ("noisy = functools.cache(lambda: X + torch.randn(200, 1))", "noisy()"),
    ],
)
def test_a_factory_that_draws_random_numbers_has_a_caveat_each_time(top, inputs, tmp_path):
    (tmp_path / "make.py").write_text(
        f"import functools, random, numpy as np, torch\nX = torch.arange(200.0)[:, None]\n{top}\n"
        f"def make():\n    return {inputs}, torch.arange(200) % 2\n"
    )
    for _ in range(2):
        data = load({"factory": f"{tmp_path}/make.py:make"})
        assert data.caveats == (FACTORY_DRAWS,)
        assert FACTORY_DRAWS in data.warnings


def test_an_augmentation_of_one_row_is_noticed(tmp_path):
    dataset = source("lazy", range(200), tmp_path)
    (tmp_path / "make.py").write_text(FACTORY.replace("noise * torch", "(index == 7) * torch"))
    assert load(dataset).caveats == (BY_POSITION,)


def test_an_empty_validation_set_is_explained(tmp_path):
    with pytest.raises(UserError, match=r"none fell in the validation set. Raise `validation`"):
        load(source("csv", range(20), tmp_path), validation=0.001)
