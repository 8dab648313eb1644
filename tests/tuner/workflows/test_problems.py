"""Each kind of problem and of row goes from its file to predictions, by `run` and by `fit`."""

import io
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from sklearn import metrics

from dashboards.answers import opening
from trainables import UserError
from tuner.reports.pages import view_of
from tuner.results.records import Records

pytestmark = pytest.mark.parametrize("way", ["run", "fit"])

CODE = """
import numpy as np
import torch
from torch import nn

X = torch.randn(1500, 6, generator=torch.Generator().manual_seed(0))
Y = (X[:, 0] + X[:, 1] > 0).long().tolist()
PAIRS = list(zip(X, Y))

def dicts(): return [{"input": x, "label": y} for x, y in PAIRS]
def named(): return [({"left": x[:4], "right": x[4:]}, y) for x, y in PAIRS]
def held(): return {"left": X[:, :4], "right": X[:, 4:]}, Y
def triples(): return [(x[:4], x[4:], y) for x, y in PAIRS]
def ragged(): return [(x[: 2 + row % 5], y) for row, (x, y) in enumerate(PAIRS)]
def worded(): return X.numpy(), np.array(["no", "yes"])[Y]
def worded_pairs(): return [(x, ["no", "yes"][y]) for x, y in PAIRS]
def numbers(): return X, 50 + 10 * X[:, 0]
def number_pairs(): return [(x, 50 + 10 * float(x[0])) for x in X]

class Two(nn.Linear):
    def forward(self, left, right):
        return super().forward(torch.cat([left, right], 1))

def two(n_classes): return Two(6, n_classes)
def absolute(outputs, targets): return (outputs - targets).abs()
def near(outputs, targets): return ((outputs - targets).abs() < 20).double().mean()
def correlation(outputs, targets): return np.corrcoef(outputs, targets)[0, 1]
"""


@pytest.fixture
def code(call):
    import runpy

    Path("code.py").write_text(CODE)
    return runpy.run_path("code.py")


@pytest.fixture
def houses(call):
    random = np.random.default_rng(0)
    rooms, area = random.integers(1, 7, 3500), random.normal(90, 20, 3500).round(1)
    price = (200 + 30 * rooms + 2 * area + random.normal(0, 10, 3500)).round()
    frame = pd.DataFrame({"rooms": rooms, "area": area, "price": price, "big": area > 90, "many": rooms > 4})
    frame[500:].to_csv("houses.csv", index=False)
    frame[:500].to_csv("new.csv", index=False)
    return frame[:500].set_index(np.arange(500)[::-1])


PRICE = {"path": "houses.csv", "label": "price", "ignore": ["big", "many"]}


def test_regression_is_scored_and_predicted_in_its_own_units(way, job, houses, call):
    model, figures = job(way, {"dataset": PRICE, "task": "regression", "metric": "rmse"})
    outside = metrics.root_mean_squared_error(houses["price"], model.predict(houses))
    assert outside < 20
    if way == "run":
        assert re.search(r"validation RMSE of \d+\.\d\d\d? ", opening(view_of(Records(Path())), 8))
    assert figures.get("val_rmse", figures.get("score")) == pytest.approx(outside, rel=0.3)
    assert model.predict_frame(houses).index.equals(houses.index)
    written = pd.read_csv(io.StringIO(call("predict", "model", "new.csv")))
    assert written["prediction"].tolist() == pytest.approx(model.predict(houses))
    with pytest.raises(UserError, match="no probabilities"):
        model.predict_proba(houses)


def test_a_count_is_not_silently_made_into_classes(way, call):
    random = np.random.default_rng(0)
    pd.DataFrame({"x": random.random(6000), "visits": random.integers(30, size=6000)}).to_csv(
        "v.csv", index=False
    )
    keys = ["--set", "dataset.path=v.csv", "--set", "dataset.label=visits"]
    command = ["plan", *keys] if way == "run" else ["fit", "v.csv", "--label", "visits", "--epsilon", 8]
    assert "set `task: regression`. If each is a class" in call(*command, status=2)
    assert "30" in call("plan", *keys, "--set", "task=classification")


def test_several_labels(way, job, houses, call):
    model, _ = job(way, {"dataset": {"path": "houses.csv", "label": ["big", "many"], "ignore": "price"}})
    frame = pd.read_csv(io.StringIO(call("predict", "model", "new.csv")))
    assert list(frame) == ["big", "many", "probability_big", "probability_many"]
    assert metrics.f1_score(houses[["big", "many"]], frame[["big", "many"]], average="macro") > 0.9
    assert model.predict({"rooms": 6, "area": 120}) == [["big", "many"]]


@pytest.mark.long
def test_the_users_loss_and_metric(way, job, houses, code):
    keys = {"dataset": PRICE, "task": "regression", "loss": "code.py:absolute", "metric": "code.py:near"}
    model, figures = job(way, keys)
    outside = np.mean(abs(houses["price"] - model.predict(houses)) < 20)
    assert figures.get("val_score", figures.get("score")) == pytest.approx(outside, abs=0.1)
    assert outside > 0.6


def test_a_fit_refuses_a_metric_that_is_no_mean_over_rows(way, call, houses, code):
    keys = ["--set", "task=regression", "--set", "metric=code.py:correlation"]
    if way == "fit":
        assert "each row by itself" in call(
            "fit", "houses.csv", "--label", "price", "--epsilon", 8, *keys, status=2
        )
    else:
        assert "scorer" in call(
            "plan", "--set", "dataset.path=houses.csv", "--set", "dataset.label=price", *keys
        )


@pytest.mark.long
def test_a_rare_class_is_found(way, job):
    random = np.random.default_rng(0)
    fault = random.random(6000) < 0.03
    rows = pd.DataFrame({"heat": random.normal(size=6000) + 1.8 * fault, "fault": fault.astype(int)})
    rows.to_csv("pumps.csv", index=False)
    dataset = {"path": "pumps.csv", "label": "fault", "classes": [0, 1]}
    model, _ = job(way, {"dataset": dataset, "metric": "balanced_accuracy", "threshold": 0.4})
    answers = model.predict_frame(rows)
    assert metrics.balanced_accuracy_score(rows["fault"], answers["prediction"]) > 0.72
    assert answers["prediction"].equals((answers["probability_1"] > 0.4).astype(int))
    assert answers["probability_1"].between(0.4, 0.5).any()


@pytest.mark.parametrize(
    ("factory", "model"),
    [("dicts", None), ("named", "two"), ("held", "two"), ("triples", None), ("ragged", None)],
)
@pytest.mark.long
def test_structured_rows(way, factory, model, job, code):
    dataset = {"factory": f"code.py:{factory}"} | ({"max_length": 4} if factory == "ragged" else {})
    predictor, _ = job(way, {"dataset": dataset, "model": model and f"code.py:{model}", "epochs": 2})
    rows = code[factory]()
    if factory == "held":
        inputs = rows[0]
    else:
        inputs = rows if factory == "dicts" else [row[0] if len(row) == 2 else row[:2] for row in rows]
    assert np.mean(np.array(predictor.predict(inputs), int) == code["Y"]) > 0.85


def test_sequences_of_different_lengths_need_a_declared_length(way, call, code):
    command = (
        ["plan", "--set", "dataset=code.py:ragged"]
        if way == "run"
        else ["fit", "code.py:ragged", "--epsilon", 8]
    )
    assert "set dataset.max_length" in call(*command, status=2)


@pytest.mark.parametrize("factory", ["worded", "worded_pairs"])
@pytest.mark.long
def test_a_factorys_words_become_the_classes(way, factory, job, code):
    model, _ = job(way, {"dataset": f"code.py:{factory}", "epochs": 2})
    assert np.mean((np.array(model.predict(code["X"])) == "yes") == code["Y"]) > 0.85


@pytest.mark.parametrize("dataset", ["code.py:numbers", "code.py:number_pairs", "./rows.npz"])
@pytest.mark.long
def test_regression_of_arrays(way, dataset, job, code):
    inputs, targets = code["numbers"]()
    np.savez("rows.npz", x=inputs, y=targets)
    model, _ = job(way, {"dataset": dataset, "task": "regression", "epochs": 2})
    assert metrics.r2_score(targets, model.predict(inputs)) > 0.85
