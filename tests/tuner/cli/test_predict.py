"""`d2p2 predict` on each kind of data."""

import io
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import yaml
from PIL import Image

from trainables import load_model

FACTORY = "import torch\ndef build():\n    return torch.nn.Linear(1, 2)\n"


@pytest.fixture
def train(call):
    def run(dataset, **keys):
        config = {"dataset": dataset, "method": "sgd", "lr": 0.5, "batch_size": 20, "epochs": 2, **keys}
        Path("config.yaml").write_text(yaml.safe_dump(config))
        return call("train", "config.yaml", "--out", "my fit/model", "--seed", 0)

    return run


@pytest.fixture
def table(train):
    """Trains a model that gives the second label to a positive x."""

    def run(labels=("low", "high"), **keys):
        x = np.random.default_rng(0).normal(size=300)
        pd.DataFrame({"x": x, "y": np.array(labels)[(x > 0) * 1]}).to_csv("rows.csv", index=False)
        Path("new.csv").write_text("note,x\na,2.5\nb,-2.5\nc,1.5\n")
        return train({"path": "rows.csv", "label": "y", "classes": list(labels)}, **keys)

    return run


def read(text):
    return pd.read_csv(io.StringIO(text))


def test_the_last_line_of_train_predicts_a_table(table, call):
    words = shlex.split(table().splitlines()[-1].partition("To use it: ")[2])
    assert words[-3:] == ["predict", "my fit/model", "DATA"]
    text = call("predict", "my fit/model", "new.csv")
    found = read(text)
    assert list(found) == ["prediction", "probability_low", "probability_high"]
    assert found["prediction"].tolist() == ["high", "low", "high"]
    assert np.allclose(found.iloc[:, 1:], load_model("my fit/model").predict_proba("new.csv"))
    assert call("predict", "my fit", "new.csv") == text


@pytest.mark.parametrize(
    ("labels", "shown"), [(("=1+1", "a,b"), ['"a,b",', "'=1+1,"]), (("-1", "1"), ["1,", "-1,"])]
)
def test_text_stays_text_and_numbers_stay_numbers(table, call, labels, shown):
    table(labels)
    lines = call("predict", "my fit", "new.csv").splitlines()[1:3]
    assert all(map(str.startswith, lines, shown)), lines


def test_out_replaces_only_predictions(table, call):
    table()
    for _ in range(2):
        assert "3 rows" in call("predict", "my fit", "new.csv", "--out", "to/answers.csv")
    assert Path("to/answers.csv").read_text() == call("predict", "my fit", "new.csv")
    Path("link.csv").symlink_to("new.csv")
    for name in ("new.csv", "link.csv", "rows.csv", "my fit/model/model.json"):
        before = Path(name).read_bytes()
        assert "would be lost" in call("predict", "my fit", "new.csv", "--out", name, status=2)
        assert Path(name).read_bytes() == before


def test_set_says_how_the_table_is_written(table, call):
    table()
    Path("german.csv").write_text("a;2,500\nb;-2,500\nc;1,500\n")
    options = ("--set", "decimal=comma", "--set", "delimiter=;", "--set", "dataset.column_names=[note, x]")
    assert call("predict", "my fit", "german.csv", *options) == call("predict", "my fit", "new.csv")


def test_mistakes_are_named(table, call):
    table()
    np.save("rows.npy", np.zeros((2, 1)))
    Path("other.csv").write_text("a,b\n1,2\n")
    for arguments, message in (
        (("new.csv", "my fit"), "no model.json"),
        (("my fit", "nwe.csv"), "Did you mean new.csv"),
        (("my fit", "rows.npy"), "Give it a table"),
        (("my fit", "other.csv"), "'x'"),
        (("my fit", "new.csv", "--set", "decimals=comma"), "Did you mean decimal"),
        (("my fit", "new.csv", "--set", "decimal=dash"), "--set dataset.decimal"),
        (("my fit", "new.csv", "--factory", "net.py"), "names no function"),
        (("my fit", "new.csv", "--factory", "net.py:a-b"), "names no function"),
    ):
        assert message in call("predict", *arguments, status=2)


def test_a_moved_factory(table, call):
    Path("net.py").write_text(FACTORY)
    table(model="net.py:build")
    before = call("predict", "my fit", "new.csv")
    Path("net.py").rename("moved.py")
    assert "--factory" in call("predict", "my fit", "new.csv", status=2)
    assert call("predict", "my fit", "new.csv", "--factory", "moved.py:build") == before


def test_arrays(train, call):
    x = np.random.default_rng(0).normal(size=(300, 2))
    np.savez("rows.npz", x=x, y=x[:, 0] > 0)
    train({"path": "rows.npz"})
    np.save("x.npy", x)
    np.savez("only.npz", anything=x)
    (text,) = {call("predict", "my fit", name) for name in ("rows.npz", "x.npy", "only.npz")}
    assert (read(text)["prediction"] == (x[:, 0] > 0)).mean() > 0.9

    np.savez("two.npz", a=x, b=x)
    np.save("objects.npy", x.astype(object))
    np.save("wide.npy", np.zeros((2, 3)))
    Path("broken.npz").write_text("x")
    faults = {"two.npz": "call them x", "objects.npy": "not a readable", "broken.npz": "not a readable"}
    for name, message in (faults | {"wide.npy": "shape (2,)", "config.yaml": "Give it an .npy"}).items():
        assert message in call("predict", "my fit", name, status=2)
    assert "Leave it out" in call("predict", "my fit", "x.npy", "--set", "decimal=comma", status=2)


def test_images(train, call):
    def save(name, shade):
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        Image.new("L", (8, 8), shade).save(name)

    for number in range(60):
        save(f"scans/dark/{number}.png", number)
        save(f"scans/light/{number}.png", 255 - number)
    train({"path": "scans"})
    save("new/=a.png", 250)
    save("new/deep/b.JPG", 5)
    Path("new/notes.txt").write_text("")
    assert read(call("predict", "my fit", "new")).iloc[:, :2].to_dict("list") == {
        "file": ["'=a.png", "deep/b.JPG"],
        "prediction": ["light", "dark"],
    }
    assert "notes.txt" in call("predict", "my fit", "new", stderr=True)
    assert call("predict", "my fit", "new/deep/b.JPG").splitlines()[1].startswith("b.JPG,dark,")
    assert "holds no image" in call("predict", "my fit", "my fit", status=2)
