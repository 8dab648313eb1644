"""A fit takes all that a sweep reads, and no odd unit in any of it changes what is published."""

import csv
import io
import json
import os

import numpy as np
import pytest
from PIL import Image

import trainables
from tests.conftest import seed_noise
from tests.tuner.runners.fit.conftest import events, published
from trainables import UserError

CLASSES = ("left", "right")
FACTORIES = """
import logging, warnings
import numpy as np, torch

OWN = np.random.default_rng(0)

def shuffled(path):
    x, y = tensors(path)["train"]
    return x[order := np.random.permutation(len(x))], y[order]

def tensors(path):
    with np.load(path) as file:
        names, numbers = np.unique(file["y"], return_inverse=True)
        return {"train": (file["x"], numbers), "classes": names}

class Rows(torch.utils.data.Dataset):
    def __init__(self, path, fault=None):
        found = tensors(path)
        (self.x, self.y), self.classes, self.fault = found["train"], found["classes"], fault

    def __len__(self):
        return len(self.x)

    def __getitem__(self, index):
        x, y = torch.tensor(self.x[index]), self.y[index]
        mark = x.flatten()[0].item()
        if mark == 101 or self.fault == "raises":
            warnings.warn("Zebulon")
            logging.error("Zebulon")
            raise OSError("Zebulon")
        if self.fault == "ragged":
            return x.repeat(1 + index % 3), y
        if self.fault == "augmented":
            return x + 0.01 * torch.randn_like(x), y
        if self.fault == "own generator":
            return x + (OWN.random() < 0.05), y
        odd = {102: (x[:0], y), 103: (x.long(), y), 104: (x, "Zebulon"), 105: (x, 987654321), 106: None}
        return odd.get(mark, (x, y))

def net(input_shape, n_classes):
    return torch.nn.Sequential(torch.nn.Flatten(), torch.nn.Linear(int(np.prod(input_shape)), n_classes))
"""


def numbers(count, seed, *, standard=False):
    """Columns of very different sizes, of which the smallest decides the label."""
    x = np.random.default_rng(seed).normal(size=(count, 3))
    y = np.take(CLASSES, (x[:, 0] > 0).astype(int))
    return (x if standard else x * [0.01, 1, 500] + [0.05, 0, 3000]), y


def pictures(count, seed):
    """Grey, 10 high and 12 wide, and brighter on the side that the label names."""
    rng = np.random.default_rng(seed)
    x, side = rng.integers(0, 100, (count, 10, 12), dtype=np.uint8), rng.integers(0, 2, count)
    x[side == 0, :, :6] += 100
    x[side == 1, :, 6:] += 100
    return x, np.take(CLASSES, side)


def save_pictures(folder, x, y):
    paths = [folder / label / f"{number}.png" for number, label in enumerate(y)]
    for path, pixels in zip(paths, x, strict=True):
        path.parent.mkdir(parents=True, exist_ok=True)
        Image.fromarray(pixels).save(path)
    return paths


def saved(folder):
    return json.loads((folder / "model/model.json").read_text())["preprocessing"]


def accuracy(predictions, truth):
    return np.mean(np.array(predictions) == truth)


@pytest.fixture
def fit(fit):
    return lambda data, out="out", **keys: fit(data, out, **{"label": None, "epsilon": 8, "trials": 1} | keys)


@pytest.fixture
def code(tmp_path):
    (tmp_path / "code.py").write_text(FACTORIES)
    return tmp_path / "code.py"


@pytest.fixture
def predicted(call, tmp_path):
    """The labels that `d2p2 predict` gives for an array or a path."""

    def run(folder, data):
        if isinstance(data, np.ndarray):
            np.save(tmp_path / "new.npy", data)
            data = tmp_path / "new.npy"
        return [
            row["prediction"] for row in csv.DictReader(io.StringIO(call("predict", folder / "model", data)))
        ]

    return run


@pytest.fixture
def unmoved(fit, monkeypatch, capsys, caplog, recwarn):
    """Fit, `spoil` the data and fit again with the same noise. Only noisy figures may differ."""

    def outcome(data, out, keys):
        seed_noise(monkeypatch)
        folder = fit(data, out, **keys).folder
        (found,), form = events(folder, "findings"), saved(folder)
        said = capsys.readouterr().err + caplog.text + "".join(str(each.message) for each in recwarn)
        for trace in (b"zebulon", b"aardvark", b"987654321", b"9.8765"):
            assert trace not in (published(folder) + said.encode()).lower()
        return folder, {
            "asked": [each["what"] for each in events(folder, "charge")],
            "files": sorted(path.name for path in folder.rglob("*") if "owner-only" not in path.parts),
            "warnings": said.count("Warning"),
            **{key: found[key] for key in ("classes", "notes", "choice")},
            **{key: form.get(key) for key in ("kind", "shape", "dtype")},
        }

    def run(data, spoil, **keys):
        plain, before = outcome(data, "plain", keys)
        spoil()
        odd, after = outcome(data, "odd", keys)
        assert after == before
        assert (after["classes"], after["notes"]) == (list(CLASSES), [])
        first, second = saved(plain), saved(odd)
        if "std" in first:
            assert second["std"] == pytest.approx(first["std"], rel=0.1)
            assert (abs(np.subtract(second["mean"], first["mean"])) < 0.1 * np.array(first["std"])).all()
        return odd

    return run


def with_rows(x, y, rows):
    """Each row is one value throughout, with a label. They come first, where a reader might look."""
    odd = np.array([np.full(x.shape[1:], value) for value, _ in rows], dtype=x.dtype)
    return {"x": np.concatenate([odd, x]), "y": np.concatenate([[label for _, label in rows], y])}


NOT_FINITE = [(np.nan, "left"), (np.inf, "left"), (-np.inf, "right")]
ODD_ROWS = [(0, "Aardvark"), (987654321, "left"), (3e38, "right"), (1e300, "left"), *NOT_FINITE]


@pytest.mark.parametrize("features", [None, "scattering"])
def test_a_built_in_dataset(fit, predicted, features):
    from sklearn.datasets import load_digits

    fitted, digits = fit("digits", features=features, epochs=4), load_digits()
    assert accuracy(predicted(fitted.folder, digits.images[-200:]), digits.target[-200:].astype(str)) > 0.6
    asked = [each["what"] for each in events(fitted.folder, "charge") if each["stage"] == "survey"]
    assert asked == ["the size of the data", "the size of each class"]


def test_an_array_of_numbers(unmoved, predicted, tmp_path):
    path, (x, y) = tmp_path / "rows.npz", numbers(1500, 0)
    np.savez(path, x=x, y=y)
    folder = unmoved(path, lambda: np.savez(path, **with_rows(x, y, ODD_ROWS)))
    assert saved(folder)["std"] == pytest.approx([0.01, 1, 500], rel=0.3)
    new, truth = numbers(200, 1)
    assert accuracy(predicted(folder, new), truth) > 0.85


@pytest.mark.parametrize(
    ("dtype", "features"), [(np.uint8, None), (np.uint8, "scattering"), (np.float32, "scattering")]
)
def test_an_array_of_images(unmoved, predicted, tmp_path, dtype, features):
    path, (x, y) = tmp_path / "rows.npz", pictures(800, 0)
    x = x.astype(dtype).reshape(-1, 1, 10, 12)
    rows = [(0, "Aardvark"), (255, "left")] + ([] if dtype is np.uint8 else [(3e38, "left"), *NOT_FINITE])
    np.savez(path, x=x, y=y)
    folder = unmoved(path, lambda: np.savez(path, **with_rows(x, y, rows)), features=features)
    new, truth = pictures(100, 1)
    assert accuracy(predicted(folder, new), truth) > 0.85
    if not features:
        scale = [*saved(folder)["mean"], *saved(folder)["std"]]
        assert scale == pytest.approx([x.mean() / 255, x.std() / 255], abs=0.05)


@pytest.mark.parametrize(
    ("labels", "keys", "classes"),
    [
        (lambda y: np.append(np.nan, y[1:]), {}, ("0", "1")),
        (lambda y: np.append(987654321, y[1:]), {"dataset.classes": ["no", "yes"]}, ("no", "yes")),
        (lambda y: np.vstack([[0.5, 7], np.eye(2)[y[1:]]]), {}, ("0", "1")),
    ],
    ids=["floats", "positions", "one-hot"],
)
def test_one_odd_label_does_not_change_how_the_others_are_read(fit, tmp_path, labels, keys, classes):
    x, y = numbers(600, 0, standard=True)
    y = (y == "right").astype(int)
    np.savez(tmp_path / "rows.npz", x_train=x, y_train=labels(y), x_test=x[:3, :1], y_test=y[:3])
    fitted = fit(tmp_path / "rows.npz", **keys, **{"dataset.mean": [0], "dataset.std": [1]})
    assert fitted.model.classes == classes
    assert accuracy(fitted.model.predict(x), np.take(classes, y)) > 0.85
    assert len([each for each in events(fitted.folder, "charge") if each["stage"] == "survey"]) == 2


@pytest.mark.parametrize(("inner", "features"), [("", None), ("train", "scattering")])
def test_a_folder_of_images(unmoved, predicted, tmp_path, inner, features):
    root = tmp_path / "images"
    first = save_pictures(root / inner, *pictures(500, 0))[0]

    def spoil():
        here = first.parent
        (here / "Zebulon-cut.png").write_bytes(first.read_bytes()[:60])
        (here / "Zebulon-text.jpg").write_text("no image")
        (here / "Zebulon.txt").write_text("notes")
        (here / "Zebulon-gone.png").symlink_to("nowhere")
        (here / "Zebulon-loop").symlink_to(root)
        os.mkfifo(here / "Zebulon-pipe.png")
        Image.new("RGB", (777, 13), "red").save(here / "!Zebulon-wide.png")
        Image.new("1", (10_000, 10_000)).save(here / "Zebulon-huge.png")
        for folder in (root / inner / "Aardvark", root / "train/Aardvark", root / "test/Aardvark"):
            save_pictures(folder.parent, pictures(1, 2)[0], [folder.name])

    folder = unmoved(root, spoil, features=features)
    assert saved(folder)["shape"] == [1, 10, 12]
    new, truth = pictures(40, 1)
    paths = save_pictures(tmp_path / "new", new, truth)
    assert accuracy(trainables.load_model(folder / "model").predict(paths), truth) > 0.85
    assert accuracy(predicted(folder, tmp_path / "new/left"), "left") > 0.85


@pytest.mark.parametrize(
    ("factory", "marks"), [("tensors", []), pytest.param("Rows", range(101, 107), marks=pytest.mark.long)]
)
def test_a_factory_with_the_users_model(unmoved, predicted, code, tmp_path, factory, marks):
    """The odd label comes first in the factory's list of classes, and so shifts every other row's number."""
    path, (x, y) = tmp_path / "rows.npz", numbers(800, 0, standard=True)
    np.savez(path, x=x, y=y)
    rows = [*ODD_ROWS, *((mark, "left") for mark in marks)]
    keys = {"dataset.args": {"path": path}, "model": f"{code}:net"}
    folder = unmoved(f"{code}:{factory}", lambda: np.savez(path, **with_rows(x, y, rows)), **keys)
    new, truth = numbers(200, 1, standard=True)
    assert accuracy(predicted(folder, new), truth) > 0.85


def test_a_dataset_with_features_and_declared_classes(unmoved, predicted, code, tmp_path):
    path, (x, y) = tmp_path / "rows.npz", pictures(400, 0)
    x = x[:, None] / 255
    np.savez(path, x=x, y=y)
    rows = [*ODD_ROWS, (101, "left"), (103, "left")]
    keys = {"dataset.args": {"path": path}, "dataset.classes": CLASSES, "features": "scattering"}
    folder = unmoved(f"{code}:Rows", lambda: np.savez(path, **with_rows(x, y, rows)), **keys)
    new, truth = pictures(100, 1)
    assert accuracy(predicted(folder, new / 255), truth) > 0.85


@pytest.mark.long
def test_a_dataset_with_random_augmentation_can_be_tuned(fit, code, tmp_path):
    x, y = numbers(600, 0, standard=True)
    np.savez(tmp_path / "rows.npz", x=x, y=y)
    arguments = {"path": tmp_path / "rows.npz", "fault": "augmented"}
    fitted = fit(f"{code}:Rows", trials=2, **{"dataset.args": arguments})
    assert len(events(fitted.folder, "trial")) == 3
    assert accuracy(fitted.model.predict(x), y) > 0.85


@pytest.mark.parametrize(
    ("fault", "keys", "message"),
    [
        ("raises", {}, r"About \d+ rows cannot be used: they raise an error"),
        ("ragged", {}, "set dataset.max_length"),
        ("own generator", {}, "not through the global generators"),
        ("own generator", {"features": "scattering"}, "not through the global generators"),
        ("augmented", {"features": "scattering"}, "differ each time"),
    ],
)
def test_a_fault_that_a_datasets_rows_share_stops_the_fit(fit, code, tmp_path, fault, keys, message):
    x, y = numbers(400, 0)
    if "features" in keys:
        x = pictures(400, 0)[0][:, None] / 255
    np.savez(tmp_path / "rows.npz", x=x, y=y)
    with pytest.raises(UserError, match=message):
        fit(f"{code}:Rows", **keys, **{"dataset.args": {"path": tmp_path / "rows.npz", "fault": fault}})
    assert b"Zebulon" not in published(tmp_path / "out")


def test_a_factory_that_draws_has_a_warning_in_the_statement(fit, code, tmp_path):
    np.savez(tmp_path / "rows.npz", **dict(zip("xy", numbers(400, 0), strict=True)))
    folder = fit(f"{code}:shuffled", epochs=1, **{"dataset.args": {"path": tmp_path / "rows.npz"}}).folder
    assert "draws random numbers" in json.loads((folder / "model/privacy.json").read_text())["warnings"][0]


def test_a_fault_that_many_files_share_warns_or_stops(fit, tmp_path, capsys):
    paths = save_pictures(tmp_path / "images", *pictures(600, 0))
    for path in paths[:90]:
        path.write_text("damaged")
    fit(tmp_path / "images", "some", epsilon=16)
    assert "image files cannot be read" in capsys.readouterr().err
    for path in paths[:300]:
        path.write_text("damaged")
    with pytest.raises(UserError, match="image files cannot be read"):
        fit(tmp_path / "images", "many")
    for path in paths:
        path.rename(path.with_suffix(".dcm"))
    with pytest.raises(UserError, match="Hardly any file is an image"):
        fit(tmp_path / "images", "none")


@pytest.mark.parametrize(
    ("arrays", "keys", "message"),
    [
        ({}, {"person": "id"}, "dataset.person does not apply to an .npz file"),
        ({}, {"features": "scattering"}, "features need images"),
        ({}, {"dataset.channels": 3}, "not images with 3 channels"),
        ({}, {"dataset.mean": [0, 0], "dataset.std": [1, 1]}, "one for each column"),
        ({"y": np.zeros(7)}, {}, "differ in length"),
        ({"x": np.array(["text"] * 123)}, {}, "does not hold real numbers"),
    ],
)
def test_a_bad_array_is_refused_before_anything_is_spent(fit, tmp_path, arrays, keys, message):
    np.savez(tmp_path / "rows.npz", **dict(zip("xy", numbers(123, 0), strict=True)) | arrays)
    with pytest.raises(UserError, match=message) as refusal:
        fit(tmp_path / "rows.npz", **keys)
    assert "123" not in str(refusal.value)
    assert not (tmp_path / "out").exists()
