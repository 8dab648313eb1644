import json
import math
import shutil
from pathlib import Path

import pytest
from dp_accounting.pld import privacy_loss_distribution

from tests.fits import killed, lines_before_the_model, statement_of
from trainables.accounting.gaussian_filter import limits

OLD = Path(__file__).parents[2] / "compatibility/format-1"


@pytest.fixture
def spent(call):
    return lambda *arguments: json.loads(call("spent", *arguments, "--json"))


def changed_model(fit, copy, **changes):
    copy.mkdir()
    (copy / "privacy.json").write_text(json.dumps(statement_of(fit) | changes))
    return copy


def test_one_fit_costs_what_it_states(spent, fits):
    total, stated = spent(fits.tuned), statement_of(fits.tuned)
    assert (total["epsilon"], total["delta"], total["unit"]) == (4, 1e-5, stated["unit"])


@pytest.mark.parametrize(("options", "delta"), [((), 2e-5), (("--delta", 5e-6), 5e-6)])
def test_the_total_is_that_of_another_accountant(spent, fits, options, delta):
    stated = [statement_of(folder)["limits"] for folder in (fits.tuned, fits.untuned)]
    first, second = (
        privacy_loss_distribution.from_gaussian_mechanism(1 / each["mu"], value_discretization_interval=1e-3)
        for each in stated
    )
    expected = first.compose(second).get_epsilon_for_delta(delta - sum(each["delta"] for each in stated))
    total = spent(fits.tuned, fits.untuned, *options)
    assert total["delta"] == delta
    assert total["epsilon"] == pytest.approx(expected, rel=1e-4)
    assert 4 < total["epsilon"] < 7


def test_a_small_fit_does_not_lower_the_epsilon_of_a_large_one(spent, fits, tmp_path):
    small = {"id": "small", "epsilon": 0.1, "limits": limits(0.1, 1e-5)._asdict()}
    assert spent(fits.tuned, changed_model(fits.tuned, tmp_path / "small", **small))["epsilon"] == 4


def test_a_fit_counts_once_under_any_name(spent, call, fits, tmp_path):
    copy = shutil.copytree(fits.tuned / "model", tmp_path / "copy")
    names = fits.tuned, fits.tuned, fits.tuned / "model", copy
    total = spent(*names)
    assert (total["epsilon"], len(total["fits"]), len(total["repeated"])) == (4, 1, 3)
    assert call("spent", *names).count("counted once") == 3


def test_two_fits_with_the_same_settings_both_count(spent, fits, tmp_path):
    total = spent(fits.tuned, changed_model(fits.tuned, tmp_path / "twin", id="another"))
    assert 4 * math.sqrt(2) < total["epsilon"] < 8


def test_an_unfinished_fit_counts_in_full_and_so_does_its_copy(spent, call, fits, tmp_path):
    early = killed(fits.tuned, tmp_path / "early", lines_before_the_model(fits.tuned))
    (tmp_path / "link").symlink_to(early)
    assert spent(early, tmp_path / "link")["epsilon"] == 4
    assert spent(early, fits.stopped)["epsilon"] == spent(fits.tuned, fits.stopped)["epsilon"] > 4
    assert len(spent(early, shutil.copytree(early, tmp_path / "copy"))["fits"]) == 2
    text = call("spent", fits.stopped)
    assert text.startswith("In all, over 1 fit: ε = 2 at δ = 1e-05, for one person")
    assert "counts in full" in text
    assert "the most that you would have spent" in text


def test_a_total_is_per_person_only_if_every_fit_is(spent, fits, tmp_path):
    same = spent(fits.tuned, fits.stopped)
    assert (same["unit"], same["warnings"]) == (statement_of(fits.tuned)["unit"], [])
    mixed = spent(fits.tuned, fits.untuned)
    assert mixed["unit"].startswith("one row that shares its patient_id with no other")
    assert "no total per person" in mixed["warnings"][0]
    assert mixed["warnings"][1] == f"{fits.untuned}: {statement_of(fits.untuned)['warnings'][0]}"
    other = spent(fits.tuned, changed_model(fits.tuned, tmp_path / "other", id="another", person="household"))
    assert "different columns, household and patient_id" in other["warnings"][0]


@pytest.mark.parametrize(
    ("folder", "message"),
    [
        (OLD / "model", "a model from `train`"),
        (OLD / "private", "a private search"),
        (OLD / "sweep", "holds a sweep"),
        (OLD / "absent", "holds no fit"),
    ],
    ids=["model", "private", "sweep", "absent"],
)
def test_what_is_no_fit_is_refused_and_not_skipped(call, fits, folder, message):
    assert message in call("spent", fits.tuned, folder, status=2)


@pytest.mark.parametrize("delta", ["4e-6", "0", "1", "nan"])
def test_a_delta_that_gives_no_guarantee_is_refused(call, fits, delta):
    assert "--delta must be" in call("spent", fits.tuned, fits.untuned, "--delta", delta, status=2)


@pytest.mark.parametrize(
    "changes",
    [{"epsilon": 1}, {"epsilon": None}, {"limits": {"mu": 0.1, "delta": 2e-6}}, {"limits": {}}, {"delta": 0}],
    ids=str,
)
def test_a_damaged_statement_is_refused(call, fits, tmp_path, changes):
    assert "is damaged" in call("spent", changed_model(fits.tuned, tmp_path / "model", **changes), status=2)


def test_another_fits_model_does_not_hide_a_folders_cost(call, fits, tmp_path):
    folder = killed(fits.tuned, tmp_path / "fit", None)
    shutil.copytree(fits.untuned / "model", folder / "model")
    assert "guarantees differ" in call("spent", folder, status=2)
