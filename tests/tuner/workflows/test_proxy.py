"""Tuning on one set of rows, and training on another."""

import json
import re
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import yaml

from tuner.results.records import Records

OLD = Path(__file__).parents[2] / "compatibility/format-1/digits/exported.yaml"


def table(path, rows, columns=6):
    inputs = np.random.default_rng(rows).normal(size=(rows, columns))
    frame = pd.DataFrame(inputs, columns=list("abcdef"[:columns])).assign(y=inputs[:, 0] > inputs[:, 1])
    frame.to_csv(path, index=False)
    return f"dataset.path={path}"


@pytest.fixture(scope="module")
def proxy(sweep_without_ray, tmp_path_factory):
    folder = tmp_path_factory.mktemp("proxy")
    table(folder / "public.csv", 1000)
    sweep = {"dataset": {"path": folder / "public.csv", "label": "y"}, "search": "grid", "repeats": 0}
    sweep["dataset"]["pieces"], sweep["model"] = 0, "linear"  # 14 parameters
    sweep |= {"epochs": 3, "epsilon": 3, "space": {"method": "dp2", "p": 14, "B": 200, "lr": 1}}
    return sweep_without_ray(sweep, folder / "run")


@pytest.fixture
def config(call, proxy):
    call("export", proxy.folder, "--epsilon", 3, "--out", "c.yaml")
    return yaml.safe_load(Path("c.yaml").read_text())


def stated(folder):
    return json.loads(Path(folder, "privacy.json").read_text())


def test_sigma_is_solved_again_for_the_private_rows(call, proxy, config):
    figures = json.loads(call("train", "c.yaml", "--proxy", "--set", table("private.csv", 4000), "--json"))
    assert 0.99 * config["epsilon"] <= figures["epsilon"] <= config["epsilon"]
    assert figures["sigma"] < 0.8 * config["sigma"]
    assert figures["test_accuracy"] > 0.7
    assert stated("models/c")["n"] == pytest.approx(3240, rel=0.03)
    assert stated("models/c")["tuning"] == {"rows": "declared-disjoint"}
    fingerprint = Records(proxy.folder).manifest.facts.fingerprint
    for path in [*Path("models/c").iterdir(), *Path().glob("c.*")]:
        assert fingerprint.encode() not in path.read_bytes()
    for path in [*Path("models/c").glob("privacy.*"), *Path().glob("c.privacy.*")]:
        assert ".csv" not in path.read_text(encoding="utf-8")


def test_without_the_users_word_the_rows_may_be_the_same(call, config):
    warnings = call("train", "c.yaml", "--set", table("other.csv", 4000), "--out", "a", stderr=True)
    assert all(part in " ".join(warnings.split()) for part in ("may not apply", "--proxy", "sigma=auto"))
    # As many rows as the sweep had, in a config that was edited by hand.
    table("other.csv", 1000, columns=6)
    Path("d.yaml").write_text(yaml.safe_dump(config | {"dataset": {"path": "other.csv", "label": "y"}}))
    call("train", "d.yaml", "--out", "b")
    call("train", "c.yaml", "--set", "dataset.train_rows=500", "--set", "sigma=auto", "--out", "c")
    call("train", "c.yaml", "--set", "validation=90", "--set", "dataset.test_size=100", "--out", "d")
    for folder in "abcd":
        assert (stated(folder)["tuning"]["rows"], stated(folder)["with_tuning"]) == ("may-overlap", None)
        text = Path(folder, "privacy.txt").read_text(encoding="utf-8")
        assert f"composes to ε = {config['expect']['tuning']['epsilon']:g}" in text
        assert "leaves out any cost" in text.splitlines()[1]


def test_the_sweeps_own_rows_are_no_proxy(call, config):
    shutil.copy(config["dataset"]["path"], "copy.csv")
    for change in ("lr=1", "dataset.train_rows=500", "dataset.path=copy.csv"):
        assert "leave out --proxy" in call("train", "c.yaml", "--proxy", "--set", change, status=2)
    assert "leave out --proxy" in call("train", OLD, "--proxy", status=2)
    table("held.csv", 300)
    config["expect"]["tuning"]["rows"]["validation_path"] = str(Path("held.csv").resolve())
    Path("c.yaml").write_text(yaml.safe_dump(config))
    assert "leave out --proxy" in call(
        "train", "c.yaml", "--proxy", "--set", "dataset.path=held.csv", status=2
    )
    assert not Path("models").exists()


@pytest.mark.parametrize(
    ("rows", "columns", "cause"),
    [(600, 6, "over the budget"), (150, 6, "training rows"), (900, 2, "trainable parameters")],
)
def test_an_error_names_options_that_work(call, config, rows, columns, cause):
    command = ("train", "c.yaml", "--set", table("private.csv", rows, columns))
    error = call(*command, status=2)
    assert cause in error
    options = " ".join(re.findall(r"--set \S+", error)).split()
    assert json.loads(call(*command, *options, "--json"))["epsilon"] <= config["epsilon"]


def test_from_a_built_in_dataset_with_a_config_from_an_earlier_version(call):
    call("train", OLD, "--out", "same")
    assert stated("same")["tuning"] == {"rows": "unknown"}
    command = ("train", OLD, "--proxy", "--set", table("private.csv", 2000))
    assert "label" in call(*command, status=2)
    call(*command, "--set", "dataset.label=y", "--out", "other")
    assert 2.98 < stated("other")["epsilon"] <= 2.995


@pytest.mark.parametrize("tuning", ["none", {"search": "grid", "delta": 1e-5, "epsilon": -1, "rows": {}}])
def test_a_damaged_record_of_tuning_is_not_repeated(call, config, tuning):
    Path("c.yaml").write_text(yaml.safe_dump(config | {"expect": {"n": 810, "tuning": tuning}}))
    call("train", "c.yaml")
    assert stated("models/c")["tuning"] == {"rows": "unknown"}


def test_a_quoted_n_still_names_the_sweeps_rows(call, config):
    config["expect"]["n"] = str(config["expect"]["n"])
    Path("c.yaml").write_text(yaml.safe_dump(config))
    call("train", "c.yaml")
    assert stated("models/c")["tuning"]["rows"] == "same"


def test_the_proxys_row_limit_does_not_pass_in_silence(call, config):
    config["dataset"]["train_rows"] = config["expect"]["tuning"]["rows"]["train_rows"] = 810
    Path("c.yaml").write_text(yaml.safe_dump(config))
    command = ("train", "c.yaml", "--proxy", "--set", table("private.csv", 2000))
    assert "dataset.train_rows=null" in call(*command, stderr=True)
    call(*command, "--set", "dataset.train_rows=null", "--out", "all")
    assert stated("all")["n"] == pytest.approx(1620, rel=0.03)
