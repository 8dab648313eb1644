"""The commands train, count and state ε per person."""

import json
import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
import yaml

import tuner
from trainables import datasets
from trainables.config.recipe import Recipe
from trainables.config.task import Task
from trainables.selection.scores import noisy_scores
from trainables.training.run import Run

check = runpy.run_path(str(Path(__file__).parents[3] / "examples/recompute_epsilon.py"))["check"]
SETTINGS = {"method": "dpsgd", "batch_size": 100, "lr": 1}


@pytest.fixture
def dataset(tmp_path):
    rng = np.random.default_rng(0)
    x = rng.normal(size=3000)
    frame = pd.DataFrame({"who": np.arange(3000) // 6, "x": x, "y": np.where(x > 0, "yes", "no")})
    frame.to_csv(tmp_path / "visits.csv", index=False)
    declared = {"classes": ["no", "yes"], "columns": {"x": {"range": [-3, 3], "fill": 0}}, "decimal": "point"}
    return {"path": str(tmp_path / "visits.csv"), "label": "y", "person": "who", **declared}


def written(name, **values):
    Path(name).write_text(yaml.safe_dump(values))
    return name


@pytest.mark.long
def test_from_a_plan_to_a_model(dataset, call, capsys, trials_in_process):
    sweep = written("s.yaml", dataset=dataset, trials=2, epochs=2, repeats=0, epsilon=[1, 8], space=SETTINGS)
    n = json.loads(call("plan", sweep, "--json"))["n"]
    assert 370 < n < 440
    assert f"{n} training people" in call("plan", sweep)
    call("run", sweep, "--out", "sweep")
    call("export", "sweep", "--epsilon", 8, "--out", "best.yaml")
    assert yaml.safe_load(Path("best.yaml").read_text())["dataset"]["person"] == "who"

    text = call("train", "best.yaml", "--out", "model", "--seed", 0)
    assert "with respect to one person (one id in the column 'who')" in text
    assert f"on {n} people" in text
    for file in ("best.privacy.json", "model/privacy.json"):
        stated = json.loads(Path(file).read_text())
        assert (stated["n"], stated["person"], stated["sampling_probability"]) == (n, "who", 100 / n)
        assert stated["with_tuning"]
        assert check(stated) is None
    capsys.readouterr()
    assert json.loads(Path("model/metrics.json").read_text())["val_accuracy"] > 0.8

    by_row = call("train", "best.yaml", "--set", "dataset.person=null", "--set", "sigma=auto", "--json")
    assert json.loads(by_row)["with_tuning"] is None
    assert "training people" in call("train", "best.yaml", "--set", "batch_size=600", status=2)


def test_the_audit_measures_whole_people(dataset, call):
    config = written("c.yaml", dataset=dataset, epsilon=1, epochs=1, **SETTINGS)
    assert "longest gradient of 64 people is 0.9" in call("audit", config, "--runs", 1, "--seed", 0)


def test_a_resumed_run_chooses_the_same_rows(dataset):
    recipe = Recipe(dataset=dataset, sigma=1, epochs=2, **SETTINGS)
    data = datasets.load(recipe)
    whole, resumed = (Run(recipe, data, torch.device("cpu"), seed=3) for _ in range(2))
    whole.epoch()
    resumed.restore(whole.trainer.state_dict(), list(whole.rows))
    assert whole.epoch()["val_loss"] == resumed.epoch()["val_loss"]


def test_noisy_counts_take_one_row_of_each_person(dataset, tmp_path):
    """Nine people are answered rightly, and one wrongly a thousand times."""
    rows = [(f"v{i}", 1, "yes") for i in range(9)] + [("many", 1, "no")] * 1000
    pd.DataFrame(rows, columns=["who", "x", "y"]).to_csv(tmp_path / "val.csv", index=False)
    data = datasets.load(Task(dataset=dataset | {"validation_path": tmp_path / "val.csv"}))
    model = torch.nn.Linear(1, 2, bias=False)
    model.weight.data = torch.tensor([[-1.0], [1.0]])
    assert noisy_scores(model, data, "accuracy", 1e-9) == {"accuracy": 0.9}


def test_a_private_search(dataset, runs, tmp_path):
    sweep = {
        "dataset": dataset,
        "search": "private",
        "epsilon": 8,
        "trials": 2,
        "epochs": 1,
        "space": SETTINGS,
    }
    tuner.run(sweep, out=tmp_path / "search", progress=False)
    stated = json.loads((tmp_path / "search/model/privacy.json").read_text())
    assert stated["unit"].startswith("one person")
    assert stated["n"] < 500
    assert check(stated) is None
    assert "no noise" in check(
        stated | {"search": stated["search"] | {"validation": "public", "count_noise": None}}
    )

    pd.DataFrame({"who": range(450, 650), "x": 1, "y": "no"}).to_csv(tmp_path / "val.csv", index=False)
    sweep["dataset"] = dataset | {"validation_path": str(tmp_path / "val.csv")}
    with pytest.raises(ValueError, match="also have training rows"):
        tuner.run(sweep, out=tmp_path / "second", progress=False)
