import math

import numpy as np
import pytest

from dashboards.findings.edges import Edge, edges
from dashboards.findings.failures import Failure, failures
from dashboards.findings.importance import importance
from dashboards.findings.mismatches import mismatches
from dashboards.findings.progress import progress
from dashboards.findings.standings import standings
from tuner.reports.pages import view_of
from tuner.results.records import Records


def random_trials(sweep, count, harm):
    """σ alone sets ε, and ε explains most of the accuracy. `harm` takes the rest from the settings."""
    random = np.random.default_rng(0)
    for _ in range(count):
        sigma, lr, gamma = (10 ** random.uniform(*ends) for ends in ((-0.3, 1), (-2, 1), (-3, 0)))
        params = {"sigma": sigma, "lr": lr, "gamma": gamma, "batch_size": int(random.integers(16, 512))}
        accuracy = 0.8 - 0.3 * math.log10(sigma) - harm(params, random)
        sweep.trial([(4 / sigma, accuracy)], str(random.choice(["dpsgd", "d2p2"])), **params)
    return sweep.view()


def test_standings_match_a_search_of_every_row(real):
    view, rows = view_of(Records(real.folder)), real.results
    for standing in standings(view):
        own = rows[rows["method"] == standing.method]
        assert standing.trials == own["trial"].nunique()
        for budget, best in zip([0.5, 1, 2, 4, 8], standing.best, strict=True):
            expected = max(own.loc[own["epsilon"] <= budget, "val_accuracy"], default=None)
            assert (None if best is None else best["val_accuracy"]) == expected
    assert [standing.method for standing in standings(view)] == ["dpsgd", "d2p", "dp2", "d2p2"]


def test_a_window_beyond_the_usual_budgets_is_compared_too(scripted):
    assert scripted(epsilon=[0.1, 3]).view().budgets == [0.1, 0.5, 1, 2, 4, 8]


@pytest.mark.parametrize("metric", ["accuracy", "loss"])
def test_importance_finds_the_setting_that_matters_at_equal_epsilon(scripted, metric):
    view = random_trials(scripted(metric=metric), 120, lambda params, _: 0.04 * math.log10(params["lr"]) ** 2)
    assert abs(view.finals["val_accuracy"].corr(view.finals["sigma"])) > 0.8
    found = importance(view)
    assert list(found.shares) == ["lr"]
    assert found.shares["lr"] > 0.85
    assert set(found.unclear) == {"method", "gamma", "batch_size"}


@pytest.mark.parametrize(("rows", "named"), [(100, []), (100_000, ["lr"])])
def test_a_setting_matters_only_if_its_effect_exceeds_the_sampling_error(scripted, rows, named):
    view = random_trials(scripted(rows=rows), 120, lambda params, _: 0.015 * math.log10(params["lr"]) ** 2)
    assert list(importance(view).shares) == named


def test_importance_claims_nothing_of_noise(scripted):
    found = importance(random_trials(scripted(), 60, lambda _, random: random.uniform(0, 0.3)))
    assert (found.shares, found.trials) == ({}, 60)


@pytest.mark.parametrize(
    ("best", "expected"),
    [
        ({"lr": 9.0}, [Edge("lr", True, 10, 1)]),
        ({"gamma": 0.0015}, [Edge("gamma", False, 0.001, 1)]),
        ({"lr": 0.1}, []),  # a hundredth of the range, but a third of it on its log scale
        ({"momentum": 0.9}, [Edge("momentum", True, 0.9, 1)]),
        ({"momentum": 0.0}, []),  # nothing lies below it
    ],
)
def test_edges(scripted, best, expected):
    sweep = scripted(space={"momentum": [0.0, 0.5, 0.9]}, rows=1000)
    for step in range(8):
        sweep.trial([(0.4 + step, 0.6 + step / 100)], **{"momentum": 0.5} | best)
        sweep.trial([(0.4 + step, 0.3)], momentum=0.5)
    assert edges(sweep.view()) == expected


@pytest.mark.parametrize(("rows", "found"), [(200, 0), (100_000, 1), (None, 0)])
def test_an_edge_needs_a_lead_that_the_rows_can_show(scripted, rows, found):
    sweep = scripted(rows=rows, metric="loss")
    for step in range(8):
        sweep.trial([(0.4 + step, 0.62 + step / 1000)], lr=9.0)
        sweep.trial([(0.4 + step, 0.6)])
    assert len(edges(sweep.view())) == found


def test_progress_by_hand(scripted):
    sweep = scripted(epsilon=[1, 4])
    sweep.trial([(3, 0.8)])
    sweep.trial([(0.1, 0.99)], status="diverged")
    sweep.trial([(1, 0.5), (2.1, 0.6)])
    steps = progress(sweep.view(), sweep.view())
    assert steps["seconds"].tolist() == [2, 4, 8]
    assert steps["hypervolume"].tolist() == pytest.approx([0.2, 0.2, (1.1 * 0.5 + 0.9 * 0.6 + 0.8) / 4])
    best = [0.8 if budget >= 3 else 0.6 if budget >= 2.1 else 0.5 for budget in np.geomspace(1, 4, 21)]
    assert steps["front_score"].tolist() == pytest.approx([np.nan, np.nan, np.mean(best)], nan_ok=True)


def test_a_loss_gains_hypervolume_by_beating_a_guess(scripted):
    sweep = scripted(epsilon=[1, 4], metric="loss")
    sweep.trial([(1, 0.7)])
    (step,) = progress(sweep.view(), sweep.view()).itertuples()
    assert (step.front_score, step.hypervolume) == pytest.approx((0.3, (math.log(10) - 0.3) * 3 / 4))


def test_failures_are_grouped_by_reason(scripted):
    sweep = scripted()
    for error in ("Lost its node", "Out of memory", "Out of memory"):
        sweep.trial(status="failed", error=error)
    sweep.trial([(1, 0.5)])
    assert failures(sweep.view()) == [
        Failure("failed", "Out of memory", [1, 2]),
        Failure("failed", "Lost its node", [0]),
    ]


def test_sweeps_that_differ_only_in_their_search_compare(scripted):
    assert mismatches([scripted("a").view(), scripted("b", seed=1, search="random").view()]) == []
