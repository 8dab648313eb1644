"""What users stored with the first release opens, and means what it meant."""

import json

import numpy as np
import pytest
import torch
import yaml
from safetensors.torch import load_file

import trainables
import tuner
from tuner.reports.pages import view_of
from tuner.results.records import Records


def stored(path):
    return json.loads(path.read_bytes())


def test_a_sweep_has_the_front_that_it_had(released, call):
    now, then = json.loads(call("front", "sweep", "--json")), stored(released / "front.json")
    assert len(now) == len(then) > 0
    for row, old in zip(now, then, strict=True):
        del old["composed_note"]  # prose
        assert {key: row[key] for key in old} == pytest.approx(old)


def test_a_sweep_exports_the_config_that_it_did(released):
    now = yaml.safe_load(tuner.load(released / "sweep").export(8))
    then = yaml.safe_load((released / "exported.yaml").read_bytes())
    assert {key: now[key] for key in then} == then  # a later setting adds its default


def test_a_sweep_resumes_and_keeps_its_results(released, sweep_without_ray):
    before = tuner.load(released / "sweep").results
    after = sweep_without_ray(released / "sweep.yaml", released / "sweep").results
    assert after[before.columns].equals(before)


def test_a_config_trains_the_model_that_it_did(released, call):
    call("train", "exported.yaml", "--seed", 5, "--out", "again")
    now, then = (load_file(released / name / "model.safetensors") for name in ("again", "model"))
    torch.testing.assert_close(now, then, rtol=0, atol=2e-5)
    now, then = (stored(released / name / "model.json") for name in ("again", "model"))
    assert now["preprocessing"] == then["preprocessing"]
    now, then = (stored(released / name / "privacy.json") for name in ("again", "model"))
    assert (now["n"], now["epsilon"]) == pytest.approx((then["n"], then["epsilon"]))


@pytest.mark.parametrize("model", ["model", "private/model"])
def test_a_model_predicts_what_it_did(released, model):
    expected = stored(released / "probabilities.json")
    found = trainables.load_model(released / model).predict_proba(expected["rows"])
    np.testing.assert_allclose(found, expected[model], atol=1e-6)


def test_a_private_search_opens(released, call):
    (row,) = json.loads(call("front", "private", "--json"))
    assert row["epsilon"] == stored(released / "private/model/privacy.json")["epsilon"]
    call("dashboard", "private")
    assert "Validation accuracy" in (released / "private/dashboard.html").read_text("utf-8")


def test_an_extended_sweep_keeps_its_split_and_its_seed(released, sweep_without_ray):
    sweep = yaml.safe_load((released / "sweep.yaml").read_bytes()) | {"repeats": 2}
    sweep["dataset"]["path"] = released / "plants.csv"
    with pytest.warns(UserWarning, match="Format 1 splits rows by position"):
        extended = sweep_without_ray(sweep, released / "sweep")
    assert len(extended.repeats) == 4
    now = stored(released / "sweep/sweep.json")
    assert (now["format"], now["sweep"]["seed"], now["facts"]["n"]) == (1, 0, 270)
    assert not (released / "sweep/owner-only").exists()


def test_a_config_is_upgraded_by_setting_its_format(released, call):
    call("train", "exported.yaml", "--set", "format=2", "--set", "sigma=auto", "--out", "again")
    assert "mix 120" in (released / "model/model.json").read_text()
    assert "mix" not in (released / "again/model.json").read_text()
    assert stored(released / "again/privacy.json")["warnings"] == []


def test_an_old_sweeps_export_warns_of_its_split(released, call):
    call("export", "sweep", "--epsilon", 8, "--out", "now.yaml")
    assert "split by position" in " ".join(stored(released / "now.privacy.json")["warnings"])


def test_an_old_sweeps_page_has_the_errors_that_its_accuracies_imply(released):
    records = Records(released / "digits")
    results = view_of(records).results
    assert records.results["standard_error"].isna().all()
    share = (results["val_accuracy"] * 143 + 2) / 147  # it has 143 validation rows
    np.testing.assert_allclose(results["standard_error"], np.sqrt(share * (1 - share) / 147))


@pytest.mark.parametrize(
    ("file", "section", "opener"),
    [
        ("sweep/sweep.json", "sweep", tuner.load),
        ("sweep/sweep.json", "facts", tuner.load),
        ("model/model.json", "preprocessing", trainables.load_model),
    ],
)
def test_a_key_from_a_later_release_asks_for_an_upgrade(file, section, opener, released):
    path = released / file
    stored = json.loads(path.read_text())
    stored[section]["from_the_future"] = 1
    path.write_text(json.dumps(stored))
    with pytest.raises(trainables.UserError, match=r"newer release.*from_the_future.*Upgrade"):
        opener(path.parent)
