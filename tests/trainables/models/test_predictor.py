"""A saved model gives raw rows the outputs that the trained model gave their prepared form."""

import json
import shutil

import numpy as np
import pandas as pd
import pytest
import torch
from PIL import Image
from safetensors.torch import save_file
from sklearn.datasets import load_digits

from trainables import load_model
from trainables.config.task import Task
from trainables.datasets import load
from trainables.errors import UserError
from trainables.models.build import build_model
from trainables.models.predictor import save_model

pytestmark = pytest.mark.usefixtures("cache")

TIED = """from torch import nn
def build(n_classes, width):
    first, second = nn.Linear(width, width), nn.Linear(width, width)
    second.weight = first.weight
    head = nn.Linear(width, n_classes)
    return nn.Sequential(nn.Flatten(), nn.Linear(64, width), first, nn.Dropout(), second, head)
"""


@pytest.fixture
def saved(tmp_path, whole):
    """Save a random model. Returns its folder, the test rows' positions, and its probabilities for them."""

    def saved(args=None, **fields):
        task = Task.model_validate({"model": "mlp", **fields})
        data = load(task)
        torch.manual_seed(0)
        model = build_model(task, data, args).eval()
        save_model(tmp_path / "model", model, task, data, args)
        expected = model(whole(data.test)[0]).softmax(1).detach().numpy()
        return tmp_path / "model", data.test.positions.numpy(), expected

    return saved


@pytest.fixture
def table_model(saved, patients, tmp_path):
    patients.to_csv(tmp_path / "rows.csv", index=False)
    folder, positions, expected = saved(dataset={"path": tmp_path / "rows.csv", "label": "outcome"})
    (tmp_path / "rows.csv").unlink()
    return load_model(folder), patients.iloc[positions].drop(columns="outcome"), expected


def test_a_table_in_any_form(table_model, tmp_path):
    predictor, new, expected = table_model
    other = new[new.columns[::-1]].rename(columns=str.upper).assign(note="x")
    other.to_csv(
        tmp_path / "new.csv", sep=";", decimal=",", date_format="%d/%m/%Y", encoding="utf-16", index=False
    )
    new.to_parquet(tmp_path / "new.parquet")
    for rows in (new, new.to_dict("records"), tmp_path / "new.csv", str(tmp_path / "new.parquet")):
        np.testing.assert_allclose(predictor.predict_proba(rows), expected, atol=1e-6)
    np.testing.assert_allclose(predictor.predict_proba(new.iloc[0].to_dict()), expected[:1], atol=1e-6)
    assert predictor.predict(new) == [("ill", "well")[index] for index in expected.argmax(1)]
    assert predictor.predict(new[:0]) == []


def test_new_categories_and_missing_values_get_answers(table_model, tmp_path):
    predictor, new, _ = table_model
    unseen = [
        predictor.predict_proba(new.assign(**{"home city": city})) for city in ("Atlantis", "Mu", "Oslo")
    ]
    assert np.array_equal(unseen[0], unseen[1])
    assert not np.array_equal(unseen[0], unseen[2])
    (tmp_path / "new.csv").write_text(",".join(new) + "\nNA,NA,NA,NA,NA\n")
    assert len(predictor.predict(tmp_path / "new.csv")) == 1


def test_mistakes_in_new_rows(table_model):
    predictor, new, _ = table_model
    with pytest.raises(UserError, match="no column called 'age'"):
        predictor.predict(new.drop(columns="age"))
    with pytest.raises(UserError, match="row 2: 'old' in the column 'age' is not a number"):
        predictor.predict(new[:2].assign(age=[30, "old"]))
    with pytest.raises(UserError, match="could be 2023-02-01 or 2023-01-02"):
        predictor.predict(new.assign(visit="01/02/2023"))
    assert np.array_equal(
        predictor.predict_proba(new.assign(visit="01/02/2023"), date_order="day-first"),
        predictor.predict_proba(new.assign(visit=pd.Timestamp("2023-02-01"))),
    )


@pytest.mark.parametrize("features", [None, "scattering"])
def test_arrays_of_pixels(saved, features):
    folder, positions, expected = saved(dataset="digits", features=features)
    predictor, digits = load_model(folder), load_digits()
    for rows in (
        digits.images[positions],
        digits.data[positions],
        torch.tensor(digits.images[positions, None]),
    ):
        np.testing.assert_allclose(predictor.predict_proba(rows), expected, atol=1e-5)
    with pytest.raises(UserError, match="takes pixels from 0 to 16"):
        predictor.predict(digits.images / 16)
    with pytest.raises(UserError, match=r"takes rows of shape \(1, 8, 8\)"):
        predictor.predict(digits.images[0])


def test_image_files(saved, tmp_path):
    pixels = np.random.default_rng(0).integers(0, 256, (30, 9, 12, 3), dtype=np.uint8)
    paths = [tmp_path / "images" / "ab"[index // 15] / f"{index:02}.png" for index in range(30)]
    for path, image in zip(paths, pixels, strict=True):
        path.parent.mkdir(parents=True, exist_ok=True)
        Image.fromarray(image).save(path)
    folder, positions, expected = saved(dataset=tmp_path / "images")
    files = [paths[index] for index in positions]
    for rows in (files, [Image.fromarray(image) for image in pixels[positions]], pixels[positions]):
        np.testing.assert_allclose(load_model(folder).predict_proba(rows), expected, atol=1e-6)
    assert len(load_model(folder).predict(str(files[0]))) == 1


def test_arrays_of_numbers_and_a_factorys_tensors(saved, tmp_path):
    x = np.random.default_rng(0).normal(50, 10, (100, 4))
    np.savez(tmp_path / "rows.npz", x=x, y=np.arange(100) % 2)
    (tmp_path / "rows.py").write_text("import numpy\ndef make(path): return tuple(numpy.load(path).values())")
    from_factory = {"factory": f"{tmp_path}/rows.py:make", "args": {"path": str(tmp_path / "rows.npz")}}
    for dataset in (tmp_path / "rows.npz", from_factory):
        folder, positions, expected = saved(dataset=dataset)
        np.testing.assert_allclose(load_model(folder).predict_proba(x[positions]), expected, atol=1e-5)


def test_a_factorys_model_with_tied_weights_and_a_searched_width(saved, tmp_path):
    (tmp_path / "net.py").write_text(TIED)
    folder, positions, expected = saved({"width": 5}, dataset="digits", model=f"{tmp_path}/net.py:build")
    shutil.move(tmp_path / "net.py", tmp_path / "moved.py")
    with pytest.raises(UserError, match="Say where it is now"):
        load_model(folder)
    predictor = load_model(folder, factory=f"{tmp_path}/moved.py:build")
    assert predictor.model[2].weight is predictor.model[4].weight
    np.testing.assert_allclose(predictor.predict_proba(load_digits().images[positions]), expected, atol=1e-6)
    (tmp_path / "moved.py").write_text(TIED.replace("64", "32"))
    with pytest.raises(UserError, match="Has it changed since training"):
        load_model(folder, factory=f"{tmp_path}/moved.py:build")


def test_the_first_format_still_opens(tmp_path):
    dose = {
        "type": "number",
        "name": "dose",
        "mean": 10,
        "std": 2,
        "low": 0,
        "high": 20,
        "fill": 10,
        "flag": False,
    }
    description = {
        "format": 1,
        "architecture": {"name": "linear"},
        "input_shape": [3],
        "classes": ["no", "yes"],
        "preprocessing": {
            "kind": "table",
            "columns": [dose, {"type": "category", "name": "sex", "categories": ["f"]}],
        },
        "features": None,
    }
    (tmp_path / "model.json").write_text(json.dumps(description))
    weights = {"1.weight": torch.tensor([[0.0, 0, 0], [1, 0.5, 0]]), "1.bias": torch.zeros(2)}
    save_file(weights, tmp_path / "model.safetensors")
    assert load_model(tmp_path).predict_proba({"dose": 12, "sex": "F"})[0, 1] == pytest.approx(
        1 / (1 + np.exp(-1.5))
    )


def test_folders_that_cannot_be_loaded(saved, tmp_path):
    folder, _, _ = saved(dataset="digits")
    with pytest.raises(UserError, match=r"has no model.json"):
        load_model(tmp_path)
    nameless = json.dumps(json.loads((folder / "model.json").read_text()) | {"architecture": {}})
    (folder / "model.safetensors").write_bytes(b"cut short")
    with pytest.raises(UserError, match=r"Cannot read .*model.safetensors"):
        load_model(folder)
    for content, message in (
        ('{"format": 3}', "from a later release"),
        ('{"format": 1}', "damaged"),
        ("{", "damaged"),
        (nameless, "names no architecture"),
    ):
        (folder / "model.json").write_text(content)
        with pytest.raises(UserError, match=message):
            load_model(folder)
