"""With `dataset.min_count`, what is saved with a model holds nothing of any one row."""

import json
import math
import re

import numpy as np
import pandas as pd
import pytest
import torch
import yaml
from PIL import Image

from trainables.config.dataset import MIN_COUNT, SPLIT_KEY
from trainables.config.task import Task
from trainables.datasets import load
from trainables.datasets.storage import batches, targets_of
from trainables.errors import UserError

N = 60


def table(seed=0, n=N, **columns):
    rng = np.random.default_rng(seed)
    return pd.DataFrame({"x": rng.normal(50, 8, n), "y": np.resize(["no", "yes"], n), **columns})


def padded(start, rest, n=N):
    return [*start, *np.resize(np.array(rest, dtype=object), n - len(start))]


def saved(data):
    return json.dumps([data.classes, data.preprocessing])


def column(data, name="c"):
    return next((each for each in data.preprocessing["columns"] if each["name"] == name), None)


def inputs(rows):
    return torch.cat([x for x, _ in batches(rows, 256)])


def warned(data, pattern):
    return any(re.search(pattern, warning) for warning in data.warnings)


@pytest.fixture
def read(tmp_path):
    """Loads a table whose held-out rows are exactly `held_out`."""

    def read(held_out, train=None, **dataset):
        train = held_out.assign(x=held_out.x + 0.5) if train is None else train
        train.to_csv(tmp_path / "train.csv", index=False)
        held_out.to_csv(tmp_path / "val.csv", index=False)
        files = {"path": tmp_path / "train.csv", "validation_path": tmp_path / "val.csv", "test_size": 0}
        return load(Task(dataset={**files, "label": "y", "min_count": 5, **dataset}))

    return read


@pytest.fixture
def read_arrays(tmp_path):
    def read(x_val, y_val=None, y=None):
        y_val = np.arange(len(x_val)) % 2 if y_val is None else y_val
        y = np.arange(200) % 2 if y is None else y
        x = np.random.default_rng(1).integers(200, size=(len(y), *x_val.shape[1:])).astype(x_val.dtype)
        np.savez(tmp_path / "rows.npz", x=x, y=y, x_val=x_val, y_val=y_val)
        return load(Task(dataset={"path": tmp_path / "rows.npz", "test_size": 0, "min_count": 5}))

    return read


def test_a_category_needs_min_count_rows_and_the_owner_is_told_how_to_keep_the_rest(read):
    rows = table(c=padded(["kuru"] * 4 + ["gout"] * 5 + [None], ["flu"]))
    data = read(rows)
    assert column(data)["categories"] == ["flu", "gout"]
    assert warned(data, r"'kuru', '\(missing\)'. They count as other, in 5 of the 60 .*dataset.columns")
    assert inputs(data.val)[0, 1:].tolist() == [0, 0, 1]
    assert column(read(rows, columns={"c": ["kuru", "flu"]}))["categories"] == ["kuru", "flu"]
    assert "kuru" in saved(read(rows, min_count=None))


def test_a_spelling_that_few_rows_have_is_not_saved(read):
    data = read(
        table(c=padded(["GoUt"] * 3 + ["GOUT"] * 2, ["Flu"]), y=padded(["mAybe"] * 3 + ["MAYBE"] * 2, ["No"]))
    )
    assert column(data)["categories"] == ["Flu", "gout"]
    assert data.classes == ("maybe", "No")


@pytest.mark.parametrize("declared", [{}, {"c": "category"}])
def test_a_column_of_free_text_is_left_out(read, declared):
    data = read(table(c=[f"told nurse {i // 2} a secret" for i in range(N)]), columns=declared)
    assert "secret" not in saved(data)
    assert data.input_shape == (1,)
    assert warned(data, "column 'c'.*the column is left out")


@pytest.mark.parametrize("ignore", [[], ["patient_id"]])
def test_one_persons_rows_count_once(read, ignore):
    rows = table(
        patient_id=padded(["P0"] * 8, [f"P{i}" for i in range(1, 27)]),
        c=padded(["kuru"] * 8, ["flu"]),
        income=padded([1e9] * 8, range(100, 126)),
        gap=padded([None] * 8, range(26)),
    )
    data = read(rows, ignore=ignore)
    assert column(data)["categories"] == ["flu"]
    assert column(data, "income")["high"] < 200
    assert not column(data, "gap")["flag"]
    with pytest.raises(UserError, match="have the label 'dead'"):
        read(rows.assign(y=padded(["dead"] * 8, ["no", "yes"])), ignore=ignore)


def test_a_few_people_are_not_categories_but_a_few_sites_are(read):
    rows = table(patient_id=padded([], [f"P{i}" for i in range(7)]), site_id=padded([], ["a", "b"]))
    data = read(rows, classes=["no", "yes"])
    assert "P1" not in saved(data)
    assert column(data, "site_id")["categories"] == ["a", "b"]
    assert column(read(rows.drop(columns="patient_id"), ignore=["site_id"]), "x")["std"] == 8


NAMES_OF_IDS = ["email", "participant_id", "patient_name", "Last Name", "clinic_patient_id", "respondent"]


@pytest.mark.parametrize("n_people", [3, 8])
@pytest.mark.parametrize("name", [*NAMES_OF_IDS, "wearer_id", "name", "customer", "contact"])
def test_a_few_people_with_many_rows_each_are_not_saved(read, name, n_people):
    domain = "@example.org" if name == "contact" else ""
    rows = table(**{name: padded([], [f"zeb{i}{domain}" for i in range(n_people)])})
    data = read(rows, classes=["no", "yes"], columns={"x": {"range": [0, 99]}})
    assert "zeb" not in saved(data)
    assert warned(data, f"{name!r} looks like an identifier")


@pytest.mark.parametrize(
    ("name", "keys"),
    [
        *((name, {"ignore": [name]}) for name in [*NAMES_OF_IDS, "wearer_id", "contact"]),
        ("who", {"columns": {"who": "identifier"}}),
        ("patient_id", {"columns": {"patient_id": "category"}}),
    ],
)
def test_what_one_of_a_few_people_repeats_is_not_saved(read, name, keys):
    ids = np.repeat([f"zeb{i}{'@example.org' * (name == 'contact')}" for i in range(10)], 6)
    data = read(table(**{name: ids}, c=padded(["kuru"] * 6, ["flu"])), **keys)
    assert column(data)["categories"] == ["flu"]
    assert "zeb" not in saved(data)
    assert warned(data, f"{name!r} counts as one person")
    assert "not per person" in data.caveats[-1]


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("email", ["yes", "no"]),
        ("email_domain", ["a.org", "b.org"]),
        ("admission_type_id", range(8)),
        ("key", range(12)),
        ("father", range(160, 190)),
        ("address", np.arange(30) / 7),
    ],
)
def test_columns_that_only_sound_like_people_are_kept(read, name, values):
    data = read(table(**{name: padded([], list(values))}))
    assert column(data, name)
    assert (column(data, "x")["std"], data.caveats) == (8, ())


def test_a_few_kinds_are_not_counted_as_people(read):
    assert column(read(table(sensor_id=padded([], ["a", "b", "c"]))), "x")["std"] == 8


@pytest.mark.parametrize("rest", [[0], [7], [None], list(range(20))], ids=str)
@pytest.mark.parametrize("count", [1, 2, 4])
def test_a_few_extreme_values_leave_no_trace(read, read_arrays, rest, count):
    first, second = (padded([value] * count, rest) for value in (731.25, 98765.5))
    assert saved(read(table(c=first))) == saved(read(table(c=second)))
    assert saved(read_arrays(np.array(first, float))) == saved(read_arrays(np.array(second, float)))


def test_a_column_with_a_few_dates_is_left_out(read):
    data = read(table(c=padded(["1987-06-05", "1990-01-02"], [None])))
    assert column(data) is None
    assert warned(data, "'c', so it is left out")


@pytest.mark.parametrize("n_values", [5, 10, 14, 15, N])
@pytest.mark.parametrize("spread", [0, 300])
def test_scales_are_on_a_coarse_grid_and_still_fit_the_values(read, n_values, spread):
    values = np.random.default_rng(0).normal(7342.137, spread, n_values)
    data = read(table(c=padded(values, [None])))
    found = column(data)
    assert math.log2(found["std"]).is_integer()
    assert all((4 * found[key] / found["std"]).is_integer() for key in ("mean", "low", "high", "fill"))
    assert found["low"] < values.min() <= values.max() < found["high"]
    assert warned(data, "'c', so its scale is rough") == (n_values < 15)


@pytest.mark.parametrize("n_rare", [0, 1, 4, 5, 30])
@pytest.mark.parametrize(("usual", "rare"), [(0, 1), (1, 0), (1, 2), (0, 25000)])
def test_sparse_and_binary_columns_stay_useful(read, n_rare, usual, rare):
    data = read(table(c=padded([rare] * n_rare, [usual])), table(1, c=padded([rare], [usual])))
    encoded = inputs(data.train)[:, 1]
    assert 1 <= (encoded.max() - encoded.min()) <= 10


@pytest.mark.parametrize("declared", [{}, {"c": {"range": [0, 9]}}])
def test_the_input_for_missing_values_needs_min_count_of_them(read, declared):
    found = [column(read(table(c=padded([None] * n, range(9))), columns=declared)) for n in (4, 5)]
    assert [each["flag"] for each in found] == [False, True]


@pytest.mark.parametrize("dtype", [np.uint8, np.float32])
def test_one_images_many_pixels_count_as_one_row(read_arrays, dtype):
    dark = np.zeros((20, 1, 8, 8), dtype)
    bright = dark.copy()
    bright[0] = np.arange(64).reshape(8, 8) + 190
    assert saved(read_arrays(bright)) == saved(read_arrays(dark))


def test_pixels_are_still_standardised(read_arrays):
    encoded = inputs(
        read_arrays(np.random.default_rng(0).integers(90, size=(40, 1, 8, 8), dtype=np.uint8)).val
    )
    assert abs(encoded.mean()) < 0.2
    assert 0.7 < encoded.std() < 1.42


@pytest.mark.parametrize(("n_usual", "shape"), [(0, [3, 64, 64]), (5, [1, 10, 12])])
def test_one_image_decides_neither_size_nor_colour(tmp_path, n_usual, shape):
    images = {f"train/{label}/0.png": Image.new("L", (9, 9), ord(label)) for label in "ab"}
    images |= {f"val/a/{i}.png": Image.new("L", (12, 10), i) for i in range(n_usual)}
    images["val/b/odd.png"] = Image.new("RGB", (37, 41), "red")
    for name, image in images.items():
        (tmp_path / "photos" / name).parent.mkdir(parents=True, exist_ok=True)
        image.save(tmp_path / "photos" / name)
    data = load(Task(dataset={"path": tmp_path / "photos", "test_size": 0, "min_count": 5}))
    assert data.preprocessing["shape"] == shape
    assert set(data.preprocessing["mean"]) == {0.5}
    assert data.classes == ("a", "b")


def test_rows_with_a_rare_label_are_left_out_of_every_set(read, tmp_path):
    train = table(1, y=padded(["kuru"] * 2, ["no", "yes"]))
    table(2, y=padded(["yaws"], ["no", "yes"])).to_csv(tmp_path / "test.csv", index=False)
    held_out = table(y=padded(["gout"], ["no", "yes"]))
    data = read(held_out, train, test_path=tmp_path / "test.csv", test_size=None)
    assert data.classes == ("no", "yes")
    assert data.summary["rows"] == {"train": N - 2, "validation": N - 1, "test": N - 1}
    assert targets_of(data.train).tolist() == [0, 1] * (N // 2 - 1)
    assert warned(
        data, r"'gout', 'kuru', 'yaws'.*left out: 4, the first at train.csv, line 2.*dataset.classes"
    )


@pytest.mark.parametrize(
    ("held_out", "train"),
    [(["no", "yes"], ["no", "yes", "it's: #1"]), (padded(["yes"], ["no"]), padded(["yes"], ["no"]))],
    ids=["many rows", "one class left"],
)
def test_a_changed_problem_is_refused_with_classes_to_paste(read, held_out, train):
    tables = table(y=padded([], held_out)), table(1, y=padded([], train))
    with pytest.raises(UserError, match="declare them under `dataset`") as error:
        read(*tables)
    data = read(*tables, **yaml.safe_load(str(error.value).splitlines()[-1]))
    assert set(data.classes) == set(train)
    assert len(data.train) == N


def test_a_rare_label_in_arrays_is_no_class(read_arrays):
    data = read_arrays(
        np.arange(20.0), np.array(padded([7], [0, 1], 20)), np.array(padded([9, 9], [0, 1], 200))
    )
    assert (data.classes, len(data.train), len(data.val)) == (("0", "1"), 198, 19)


@pytest.mark.parametrize("wrap", ["(x, y)", "list(zip(x, y.tolist()))"], ids=["in memory", "on demand"])
def test_a_rare_label_from_a_factory_is_no_class(tmp_path, wrap):
    (tmp_path / "rows.py").write_text(
        "import torch\n"
        "def some(n):\n"
        "    x, y = torch.randn(n, 2), torch.arange(n) % 3\n"
        "    y[0] = 7\n"
        f"    return {wrap}\n"
        "def rows():\n"
        "    return {'train': some(90), 'val': some(30)}\n"
    )
    data = load(Task(dataset={"factory": f"{tmp_path}/rows.py:rows", "test_size": 0, "min_count": 5}))
    assert data.classes == ("0", "1", "2")
    assert targets_of(data.train).tolist() == [i % 3 for i in range(1, 90)]
    assert len(data.val) == 29


def test_no_training_row_changes_what_is_saved(read):
    held_out = table(c=padded(["gout"] * 4, ["flu"]), y=padded(["rare"] * 2, ["no", "yes"]))
    usual = table(1, c="flu")
    odd = table(2, c="gout", x=1e6, y=padded(["rare"] * 3, ["NO", "YES"]))
    assert saved(read(held_out, usual)) == saved(read(held_out, odd))


def test_a_file_of_150_rows_and_three_classes_works_with_the_defaults(tmp_path):
    table(n=150, y=np.repeat(["a", "b", "c"], 50)).to_csv(tmp_path / "small.csv", index=False)
    defaults = {"min_count": MIN_COUNT, "split_key": SPLIT_KEY}
    data = load(Task(dataset={"path": tmp_path / "small.csv", "label": "y", **defaults}))
    assert data.classes == ("a", "b", "c")
    assert 0.5 < inputs(data.train).std() < 2.5
