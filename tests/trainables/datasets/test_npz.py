import io
import zipfile

import numpy as np
import pytest
import torch

from trainables.config.task import Task
from trainables.datasets import load
from trainables.errors import UserError

RANDOM = np.random.default_rng(0)
X = RANDOM.normal([10, -500, 0], [1, 100, 0.01], (300, 3))
Y = np.arange(300) % 3
IMAGES = RANDOM.integers(0, 256, (300, 3, 8, 10), dtype=np.uint8)


@pytest.fixture
def read(tmp_path):
    def read(arrays, **dataset):
        np.savez(tmp_path / "rows.npz", **arrays)
        return load(Task(dataset={"path": tmp_path / "rows.npz", **dataset}))

    return read


def test_columns_are_scaled_by_the_validation_rows(read, whole):
    data = read({"x": X, "y": Y})
    ordered = np.sort(X[data.val.positions], axis=0)
    ordered[0], ordered[-1] = ordered[1], ordered[-2]
    inputs, targets = whole(data.train)
    np.testing.assert_allclose(
        inputs, ((X[data.train.positions] - ordered.mean(0)) / ordered.std(0)).clip(-5, 5), atol=1e-5
    )
    assert targets.tolist() == Y[data.train.positions].tolist()


def test_a_training_row_changes_no_other(read, whole):
    before, changed = read({"x": X, "y": Y}), X.copy()
    changed[before.train.positions[0]] = [1e308, np.nan, -1e308]
    after = read({"x": changed, "y": Y})
    assert after.preprocessing == before.preprocessing
    assert torch.equal(whole(after.train)[0][1:], whole(before.train)[0][1:])
    assert whole(after.train)[0][0].tolist() == [5, 0, -5]


@pytest.mark.parametrize(
    "arrays",
    [
        {"X": X, "y": Y.astype(float)},
        {"arr_0": np.asfortranarray(X), "arr_1": Y[:, None]},
        {"features": X.astype(">f8"), "labels": np.eye(3)[Y], "notes": np.array([{}])},
        {"data": X, "target": Y.astype("S1")},
    ],
)
def test_other_ways_to_save_the_same_rows(read, arrays):
    assert read(arrays).fingerprint == read({"x": X, "y": Y}).fingerprint


def test_images_with_channels_first_or_last(read, whole):
    data = read({"x": IMAGES, "y": Y})
    validation = IMAGES[data.val.positions]
    mean, std = validation.mean((0, 2, 3), keepdims=True), validation.std((0, 2, 3), keepdims=True)
    np.testing.assert_allclose(whole(data.train)[0], (IMAGES[data.train.positions] - mean) / std, atol=1e-5)
    assert read({"x": IMAGES.transpose(0, 2, 3, 1), "y": Y}).fingerprint == data.fingerprint
    assert read({"x": IMAGES[:, 0], "y": Y}).input_shape == (1, 8, 10)
    assert read({"x": IMAGES[:, 0] / 255, "y": Y}).input_shape == (8, 10)
    assert read({"x": IMAGES[:, 0] / 255, "y": Y}, channels=1).input_shape == (1, 8, 10)


def test_own_sets_scales_and_class_names(read, whole, tmp_path):
    np.savez(tmp_path / "test.npz", x=X[:20], y=Y[:20])
    arrays = {"x_train": X[50:], "y_train": Y[50:], "val_images": X[20:50], "val_labels": Y[20:50]}
    data = read(arrays, test_path=tmp_path / "test.npz", mean=0, std=1000, classes=["low", "mid", "high"])
    assert data.summary["rows"] == {"train": 250, "validation": 30, "test": 20}
    np.testing.assert_allclose(whole(data.val)[0], X[20:50] / 1000, rtol=1e-6)
    assert whole(data.test)[1].tolist() == Y[:20].tolist()


@pytest.mark.parametrize(
    ("arrays", "message"),
    [
        ({"a": X, "b": Y}, "holds 'a', 'b'. Save one array of inputs called x"),
        ({"x": X, "y": Y.astype(object)}, "y holds Python objects"),
        ({"x": X.T, "y": Y}, "x has 3 rows but y has 300"),
        ({"x": X.astype(str), "y": Y}, "not numbers"),
        ({"x": np.where(Y[:, None] == 2, np.inf, X), "y": Y}, r"x\[2\] holds an infinity"),
        ({"x": X, "y": np.where(Y == 1, np.nan, Y)}, r"y\[1\] is nan"),
        ({"x": X, "y": X[:, 0]}, "looks like a measurement"),
        ({"x": X, "y": X}, "one label for each row"),
        ({"x": IMAGES, "y": Y, "x_test": IMAGES / 255, "y_test": Y}, "Save them alike"),
    ],
)
def test_refusals(read, arrays, message):
    with pytest.raises(UserError, match=message):
        read(arrays)


def test_a_header_that_claims_a_huge_array_is_refused_before_it_is_allocated(tmp_path):
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(header, {"descr": "<f8", "fortran_order": False, "shape": (2**40,)})
    with zipfile.ZipFile(tmp_path / "rows.npz", "w") as archive:
        for name in ("x.npy", "y.npy"):
            archive.writestr(name, header.getvalue())
    with pytest.raises(UserError, match="more than the limit of 16 GiB"):
        load(Task(dataset=tmp_path / "rows.npz"))


def test_a_file_that_is_no_archive(tmp_path):
    (tmp_path / "rows.npz").write_text("x,y\n")
    with pytest.raises(UserError, match=r"not a readable .npz file"):
        load(Task(dataset=tmp_path / "rows.npz"))
