"""Each example goes from its files to a front, an exported config, a trained model and predictions."""

import re
import runpy
import shutil
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from sklearn.datasets import load_digits
from sklearn.metrics import f1_score, r2_score, roc_auc_score
from typer.testing import CliRunner

import trainables
import tuner
from tuner.cli.app import app

EXAMPLES = Path(__file__).parents[1] / "examples"


@pytest.fixture
def examples(tmp_path):
    """A copy of the examples, with shorter sweeps."""
    copy = shutil.copytree(
        EXAMPLES, tmp_path / "mes exemples", ignore=shutil.ignore_patterns("shapes", "__pycache__")
    )
    for file in copy.glob("*/*.yaml"):
        trials = 1 if file.parent.name == "text" else 4
        file.write_text(file.read_text().replace("trials: 16", f"trials: {trials}\nrepeats: 0"))
    return copy


def trained(sweep, folder):
    assert sweep.front().epsilon.min() <= 8
    (folder / "best.yaml").write_text(sweep.export(epsilon=8), encoding="utf-8")
    arguments = ["train", str(folder / "best.yaml"), "--seed", "0", "--out", str(folder / "model")]
    assert CliRunner().invoke(app, arguments, catch_exceptions=False).exit_code == 0
    return trainables.load_model(folder / "model")


@pytest.mark.long
def test_table(examples, sweep_without_ray, tmp_path):
    script = runpy.run_path(str(examples / "table/make_patients.py"))
    predictor = trained(sweep_without_ray(examples / "table/sweep.yaml", tmp_path / "run"), tmp_path)
    assert len(predictor.predict(EXAMPLES / "table/new_patients.csv")) == 5
    new = script["patients"](2000, np.random.default_rng(1))
    risk = predictor.predict_proba(new)[:, predictor.classes.index("readmitted")]
    assert roc_auc_score(new.outcome == "readmitted", risk) > 0.8


def test_custom_model_in_rays_workers(examples, shared_ray, tmp_path):
    # This is the sweep on Ray that `make test` runs.
    # Widths other than the factory's default, to show that the search's choice is the one that is built.
    file = examples / "custom_model/sweep.yaml"
    file.write_text(file.read_text().replace("[16, 32, 64]", "[24, 40]"))
    sweep = tuner.run(file, out=tmp_path / "run", progress=False, parallel=1)
    predictor, digits = trained(sweep, tmp_path), load_digits()
    assert predictor.model.gate.out_features in {24, 40} & set(sweep.results["model.width"])
    assert np.mean(np.array(predictor.predict(digits.images)) == digits.target.astype(str)) > 0.7


@pytest.mark.long
def test_image_folder(examples, sweep_without_ray, tmp_path):
    script = runpy.run_path(str(examples / "image_folder/make_shapes.py"), run_name="__main__")
    predictor = trained(sweep_without_ray(examples / "image_folder/sweep.yaml", tmp_path / "run"), tmp_path)
    shapes, random = ["disc", "ring", "cross"] * 30, np.random.default_rng(1)
    predicted = predictor.predict([script["picture"](shape, random) for shape in shapes])
    assert np.mean(np.array(predicted) == shapes) > 0.8


@pytest.fixture
def model_of(examples, sweep_without_ray, tmp_path):
    return lambda name: trained(sweep_without_ray(examples / f"{name}.yaml", tmp_path / "run"), tmp_path)


@pytest.mark.long
@pytest.mark.parametrize(
    ("name", "score", "least"),
    [
        ("regression", lambda rows, found: r2_score(rows["rent"], found["prediction"]), 0.85),
        ("own-loss", lambda rows, found: r2_score(rows["rent"], found["prediction"]), 0.85),
        ("multilabel", lambda rows, found: f1_score(rows["lift"], found["lift"]), 0.85),
        ("rare-class", lambda rows, found: f1_score(rows["damp"], found["prediction"]), 0.4),
    ],
)
def test_other_problems(name, score, least, examples, model_of):
    script = runpy.run_path(str(examples / "problems/make_flats.py"), run_name="__main__")
    new = script["flats"](2000, np.random.default_rng(1))
    assert score(new, model_of(f"problems/{name}").predict_frame(new)) > least


@pytest.mark.long
def test_structured_rows(examples, model_of):
    new = runpy.run_path(str(examples / "problems/own.py"))["visits"](seed=1)
    answers = model_of("problems/structured").predict(new)
    assert np.mean([answer == row["label"] for answer, row in zip(answers, new, strict=True)]) > 0.8


@pytest.fixture
def tickets(examples):
    script = runpy.run_path(str(examples / "text/make_tickets.py"), run_name="__main__")
    return script["tickets"](100, np.random.default_rng(1))


@pytest.mark.needs("minilm")
@pytest.mark.parametrize("name", ["features", "lora"])
def test_text(name, examples, tickets, model_of):
    file = examples / f"text/{name}.yaml"
    file.write_text(file.read_text().replace("epochs: 3", "epochs: 2"))
    assert np.mean(model_of(f"text/{name}").predict(tickets) == tickets["team"]) > 0.8


@pytest.mark.needs("distilgpt2")
def test_a_language_model(examples, tickets, model_of):
    pd.concat([tickets] * 3).to_csv(examples / "text/tickets.csv", index=False)
    file = examples / "text/language-model.yaml"
    file.write_text(file.read_text().replace("epochs: 3", "epochs: 1"))
    script = runpy.run_path(str(examples / "text/language_model.py"))
    ids = torch.tensor([script["messages"]()[0]["input_ids"]])
    (tuned,) = model_of("text/language-model").model.children()
    before, after = (
        script["next_token"](each(input_ids=ids).logits, ids) for each in (script["build"](), tuned)
    )
    assert after < before - 0.1


def test_an_opacus_script_moves_to_d2p2_in_three_lines(monkeypatch):
    monkeypatch.setattr(trainables, "make_private", partial(trainables.make_private, seed=0))
    torch.manual_seed(0)
    script = runpy.run_path(str(EXAMPLES / "opacus_to_d2p2.py"))
    assert 2.99 <= script["epsilon"] <= 3
    assert script["accuracy"] > 0.7


@pytest.mark.long
def test_the_lines_that_it_replaces_are_a_working_opacus_script():
    source = (EXAMPLES / "opacus_to_d2p2.py").read_text(encoding="utf-8")
    source, changes = re.subn(r"^.*  # changed\n(    .*\n\)\n)?", "", source, flags=re.MULTILINE)
    assert changes == 3
    script = {}
    torch.manual_seed(0)
    exec(re.sub(r"^# ", "", source, flags=re.MULTILINE), script)
    assert "make_private" not in script
    assert script["accuracy"] > 0.7
