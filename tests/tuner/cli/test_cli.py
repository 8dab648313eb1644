import csv
import io
import json
import subprocess
import sys

import pandas as pd
import pytest
import torch
import yaml
from safetensors.torch import load_file
from sklearn.datasets import load_digits

import trainables
from tuner.formatting import epsilon_text
from tuner.reports.formats import as_csv

PAPER = ("epsilon", "--n", 60000, "--batch-size", 1024, "--epochs", 40)


def test_the_calculator(call):
    assert json.loads(call(*PAPER, "--sigma", 3, "--json"))["epsilon"] == pytest.approx(1.0806, abs=1e-3)
    assert "ε = 2.831" in call(*PAPER, "--sigma", 3, "--method", "D2P-SGD")
    projected = json.loads(call(*PAPER, "--sigma", 3, "--decay", 0.25, "--p", 100, "--json"))
    assert projected["epsilon"] > projected["epsilon_nominal"] == pytest.approx(2.8302, abs=1e-3)
    layers = json.loads(call(*PAPER, "--sigma", 3, "--decay", 0.25, "--p", 5, "--p", 95, "--json"))
    assert layers["epsilon"] > 1.1 * projected["epsilon"]
    assert json.loads(call(*PAPER, "--target", 1.0806, "--json"))["sigma"] == pytest.approx(3, rel=0.005)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((), "either --sigma"),
        (("--sigma", 3, "--target", 1), "either --sigma"),
        (("--sigma", 0), "--sigma: should be greater than 0"),
        (("--sigma", "nan"), "--sigma: should be a finite number"),
        (("--sigma", 3, "--method", "d2p2"), "Give --p"),
        (("--sigma", 3, "--method", "dpsgd", "--decay", 0.5), "does not decay"),
        (("--sigma", 3, "--method", "sgd"), "not private"),
        (("--target", 3, "--schedule", "exponential", "--decay", 10), "Lower decay"),
        (("--sigma", 3, "--batch-size", 256, "--delta", 1e-12), "too small for 9,400 steps"),
        (("--sigma", 3, "--n", 100), "more than the 100 training rows"),
    ],
)
def test_the_calculator_refuses(call, arguments, message):
    assert message in call(*PAPER, *arguments, status=2)


def test_epsilon_is_never_rounded_down():
    assert [epsilon_text(e) for e in (2.99901, 3.0, 0.1, 0.12341, None)] == ["3", "3", "0.1", "0.1235", "∞"]


def test_results_and_front_in_every_form(call, finished):
    for command, table in (("results", finished.results), ("front", finished.front())):
        rows = json.loads(call(command, finished.folder, "--json"))
        assert [row["epsilon"] for row in rows] == list(table["epsilon"])
        assert all((row["p"] is None) == (row["method"] in ("dpsgd", "d2p")) for row in rows)
        lines = list(csv.DictReader(io.StringIO(call(command, finished.folder, "--csv"))))
        assert [float(line["epsilon"]) for line in lines] == list(table["epsilon"])
        assert len(call(command, finished.folder).split("\n\n")[0].splitlines()) == len(table) + 1
    assert {
        row["method"] for row in json.loads(call("front", finished.folder, "--method", "dp2", "--json"))
    } == {"dp2"}


def test_text_in_a_csv_is_no_formula():
    table = pd.DataFrame({"text": ["=1+1", "@x", "fine"], "number": [-1.0, 2.0, 3.0]})
    assert as_csv(table) == "text,number\n'=1+1,-1.0\n'@x,2.0\nfine,3.0\n"


def test_export_then_train_then_predict(call, finished, tmp_path):
    assert "confirmed by 2 fresh seeds" in call(
        "export", finished.folder, "--epsilon", 8, "--out", "a b/best.yaml"
    )
    text = (tmp_path / "a b/best.yaml").read_text()
    config = yaml.safe_load(text)
    assert text == call("export", finished.folder, "--epsilon", 8) == finished.export(8)
    assert "seed" not in config
    assert config["expect"]["epsilon"] <= config["epsilon"] <= 8

    figures = json.loads(call("train", "a b/best.yaml", "--seed", 1, "--json"))
    assert (figures["epsilon"], figures["delta"]) == (config["expect"]["epsilon"], 1e-5)
    assert figures["test_accuracy"] == pytest.approx(config["expect"]["test_accuracy"], abs=0.08)
    model, digits = tmp_path / "models/best", load_digits()
    assert (trainables.load_model(model).predict(digits.images) == digits.target.astype(str)).mean() > 0.7
    assert "only while that seed is secret" in (model / "privacy.txt").read_text()
    assert "train_loss" not in (model / "metrics.json").read_text()
    assert "already holds a model" in call("train", "a b/best.yaml", "--out", model, status=2)

    for seed in (("--seed", 1), (), ()):
        call("train", "a b/best.yaml", *seed)
    a, b, c, d = (
        load_file(f"{model}{suffix}/model.safetensors")["1.weight"] for suffix in ("", "-2", "-3", "-4")
    )
    assert torch.equal(a, b)
    assert not torch.equal(c, d)


def test_a_config_never_trains_past_its_epsilon(call, finished, tmp_path):
    call("export", finished.folder, "--epsilon", 3, "--out", "c.yaml")
    fewer_rows = ("train", "c.yaml", "--set", "dataset.train_rows=600")
    assert "over the budget" in call(*fewer_rows, status=2)
    assert not (tmp_path / "models").exists()
    assert json.loads(call(*fewer_rows, "--set", "sigma=auto", "--json"))["epsilon"] <= 3
    assert "diverged" in call("train", "c.yaml", "--set", "lr=1e30", status=2)


def test_a_budget_that_nothing_fits(call, finished, tmp_path):
    least = epsilon_text(finished.results["epsilon"].min())
    assert f"smallest ε on offer is {least}" in call(
        "export", finished.folder, "--epsilon", 0.01, "--out", "x.yaml", status=2
    )
    assert not (tmp_path / "x.yaml").exists()
    assert yaml.safe_load(call("export", finished.folder, "--epsilon", least))["epochs"] == 1


@pytest.mark.parametrize("command", [("export", "--epsilon", 8), ("dashboard",)])
def test_out_replaces_only_a_file_of_its_own_kind(call, finished, tmp_path, command):
    (tmp_path / "mine").write_text("dataset: digits")
    assert "would be lost" in call(*command, finished.folder, "--out", "mine", status=2)
    assert (tmp_path / "mine").read_text() == "dataset: digits"
    for _ in range(2):
        call(*command, finished.folder, "--out", "new")


def test_plan(call, tmp_path):
    plan = json.loads(call("plan", "--set", "dataset=digits", "--set", "delta=0.01", "--json"))
    assert (plan["n"], plan["d"], plan["classes"]) == (1294, 650, 10)
    assert 0 < plan["reachable_epsilon"][0] < 0.5 < 7.9 < plan["reachable_epsilon"][1] <= 8
    assert any("not below 1/n" in warning for warning in plan["warnings"])
    assert (
        json.loads(call("plan", "demo", "--set", "space.sigma=0.01", "--json"))["reachable_epsilon"][0]
        is None
    )
    (tmp_path / "s.yaml").write_text("dataset: digits\nspace:\n  B: [64, 4096]\n")
    assert "s.yaml, line 3: batch_size 4,096 is more than the 1,294" in call("run", "s.yaml", status=2)
    assert not (tmp_path / "runs").exists()


@pytest.mark.needs("fashion-mnist")
def test_the_papers_cnn_on_the_whole_of_fashion_mnist(call):
    assert "55,000 training rows, 33,194 parameters" in call("plan", "fashion")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("front", "nowhere"), "not a sweep folder"),
        (("run",), "Name a sweep"),
        (("train", "none.yaml"), "cannot be read"),
    ],
)
def test_mistakes_exit_2(call, arguments, message):
    assert message in call(*arguments, status=2)


def test_data_or_a_folder_in_place_of_a_file_is_explained(call, tmp_path):
    (tmp_path / "rows.csv").write_text("a,b\n1,2\n")
    assert "--set dataset.path=FILE" in call("run", "rows.csv", status=2)
    assert "`d2p2 export` writes" in call("train", tmp_path, status=2)
    assert call("plan", "demo", "--set", "trials=x", status=2).count("trials") == 1


def test_reading_commands_import_neither_torch_nor_ray(finished, tmp_path):
    folder = str(finished.folder)
    commands = [["--help"], [*map(str, PAPER), "--sigma", "3"], ["results", folder], ["front", folder]]
    commands += [
        ["export", folder, "--epsilon", "8"],
        ["dashboard", folder, "--out", str(tmp_path / "d.html")],
    ]
    script = (
        "import sys; from tuner.cli.app import app\n"
        f"for command in {commands!r}: app(command, standalone_mode=False)\n"
        "sys.exit(sorted({'torch', 'ray', 'opacus'} & set(sys.modules)) or 0)"
    )
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
