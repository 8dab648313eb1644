"""A page claims what its evidence supports, and no more."""

import json

import numpy as np
import pandas as pd
import pytest
import torch
import yaml
from sklearn.dummy import DummyClassifier
from sklearn.metrics import accuracy_score, balanced_accuracy_score, log_loss, roc_auc_score

from dashboards.answers import answers, opening, verdict_on_methods
from dashboards.contents import contents
from dashboards.findings.edges import edges
from dashboards.findings.importance import importance
from dashboards.findings.standings import standings, winners
from dashboards.fragments import fragments
from trainables.problems import class_hits
from trainables.problems.classification import Classification
from trainables.problems.metrics import METRICS
from trainables.problems.predictions import Predictions
from tuner.cli.text import outcome_text
from tuner.reports.pages import view_of
from tuner.results.records import Records
from tuner.results.recovered_errors import validation_rows

NO_WINNER = "There is no clear difference between the best methods."


def table(path, features, labels, **more):
    pd.DataFrame(features.round(2)).add_prefix("x").assign(label=labels, **more).to_csv(path, index=False)
    return {"path": str(path), "label": "label"}


def names_a_winner(view):
    html = fragments(view, [view], live=False)["standings"]
    assert ("is the clear winner" in html) != (NO_WINNER in html)
    return NO_WINNER not in html


@pytest.mark.long
def test_labels_of_pure_noise_seldom_have_a_winner(sweep_without_ray, tmp_path, monkeypatch):
    monkeypatch.setattr("tuner.workflows.driver.write_dashboard", lambda *_: None)
    space = {"method": ["dpsgd", "d2p"], "sigma": 3, "batch_size": 100}
    sweep = {"model": "linear", "search": "random", "trials": 12, "epochs": 2, "repeats": 1, "space": space}
    views = []
    for seed in range(20):
        random = np.random.default_rng(seed)
        dataset = table(tmp_path / f"{seed}.csv", random.normal(size=(600, 5)), random.integers(2, size=600))
        done = sweep_without_ray(sweep | {"dataset": dataset, "seed": seed}, tmp_path / str(seed))
        views.append(view_of(Records(done.folder)))

    # By the best score alone, most of these sweeps would have a winner.
    assert sum(view.points.groupby("method")["val_accuracy"].max().nunique() > 1 for view in views) >= 10
    assert sum(map(names_a_winner, views)) <= 2
    assert sum(bool(edges(view) or importance(view).shares) for view in views) <= 2
    assert sum("no better than guessing" in opening(view, 8) for view in views) >= 18


@pytest.mark.long
def test_a_truly_better_method_is_named_on_the_page_and_in_the_terminal(sweep_without_ray, tmp_path):
    """dp2 keeps one direction of 248, so the default search soon gives up on it."""
    random = np.random.default_rng(0)
    features = random.normal(size=(3000, 30))
    dataset = table(tmp_path / "rows.csv", features, (features @ random.normal(size=(30, 8))).argmax(axis=1))
    space = {"method": ["dpsgd", "dp2"], "p": 1}
    sweep = {"dataset": dataset, "model": "linear", "trials": 14, "epochs": 2, "repeats": 1, "space": space}
    records = Records(sweep_without_ray(sweep | {"seed": 0}, tmp_path / "sweep").folder)
    for text in ((records.folder / "dashboard.html").read_text("utf-8"), outcome_text(records, "d2p2")):
        assert "dpsgd is the clear winner" in text
        assert "dp2 is the clear winner" not in text


def uneven_contest(sweep, seed, handicap):
    """dpsgd has 17 trials and dp2 has 3. Settings move a score by more than the 2,000 rows do."""
    random = np.random.default_rng(seed)
    for method, epsilons in (("dpsgd", np.geomspace(0.45, 7.9, 17)), ("dp2", (0.48, 1.9, 5))):
        for epsilon in epsilons:
            truth = 0.8 + 0.02 * np.log(epsilon) - random.exponential(0.04) - handicap * (method == "dp2")
            sweep.trial([(epsilon, random.binomial(2000, truth) / 2000)], method)
    return sweep.view()


@pytest.mark.parametrize(("handicap", "least", "most"), [(0, 0, 1), (0.3, 10, 10)])
@pytest.mark.long
def test_more_trials_do_not_make_a_winner_but_a_wide_gap_does(scripted, handicap, least, most):
    options = {"rows": 2000, "facts": {"baseline": 0.1}, "space": {"method": ["dpsgd", "dp2"]}}
    views = [uneven_contest(scripted(str(seed), **options), seed, handicap) for seed in range(10)]
    found = [winners(view, standings(view)) for view in views]
    assert least <= sum(map(bool, found)) <= most
    assert not handicap or all(each == {"dpsgd": [0.5, 1, 2, 4, 8]} for each in found)


@pytest.mark.parametrize("metric", ["accuracy", "loss"])
def test_a_method_wins_only_at_budgets_where_its_rival_was_tried(scripted, metric):
    sweep = scripted(rows=2000, metric=metric, space={"method": ["dpsgd", "dp2"]})
    for step in range(4):
        sweep.trial([(0.4, 0.7 + step / 100), (0.9, 0.75), (7, 0.8)])
        sweep.trial([(0.4, 0.5 + step / 100), (0.9, 0.55)], "dp2")
    view = sweep.view()
    assert verdict_on_methods(view) == "dpsgd is the clear winner at ε ≤ 0.5, 1 and 2."
    assert fragments(view, [view], live=False)["standings"].count("dp2 spent far less") == 2


def test_the_best_of_many_equal_trials_has_an_interval_that_holds_the_truth(scripted):
    held = plainly_held = 0
    for seed in range(10):
        sweep = scripted(str(seed), rows=400)
        for hits in np.random.default_rng(seed).binomial(400, 0.7, size=40):
            sweep.trial([(1, hits / 400)])
        (answer,) = answers(sweep.view())
        held += answer["low"] <= 0.7 <= answer["high"]
        plainly_held += answer["score"] - 1.96 * (0.21 / 400) ** 0.5 <= 0.7
    assert held >= 9 > plainly_held


def test_the_opening_sentences_by_hand(scripted):
    sweep = scripted(rows=2500, facts={"baseline": 0.5})
    sweep.trial([(0.5, 0.5), (1, 0.8), (3, 0.9), (7.5, 0.901)])
    view = sweep.view()
    assert opening(view, 0.1) is None
    assert "no better than guessing (50.0%)" in opening(view, 0.5)
    assert opening(view, 2) == (  # 1.96 × √(0.8 × 0.2 / 2,500) is 1.6 points
        "Within ε = 2, one run reached a validation accuracy of 80.0% (95% interval 78.4% to 81.6%), where "
        "guessing gives 50.0%. Raising the budget to ε = 3 would add about 10.0 points, for 90.0%."
    )
    assert opening(view, 3).endswith("Spending more, up to ε = 7.5, makes no clear difference.")
    assert opening(view, 8).endswith("The sweep tried no larger budget.")


def test_each_answer_is_the_exported_config_and_its_classes_add_up_to_its_score(real):
    (page,) = contents([view_of(Records(real.folder))], live=True)
    rows = page["classes"]["rows"]
    assert rows == sorted(rows)
    assert {bool(offer["runs"]) for offer in page["offers"]} == {False, True}
    for offer in page["offers"]:
        assert offer["config"] == real.export(offer["cost"])
        assert yaml.safe_load(offer["config"])["expect"]["val_accuracy"] == pytest.approx(
            offer["score"], 1e-3
        )
        assert sum(offer["hits"]) / sum(rows) == pytest.approx(offer["score"], 1e-3)
        assert offer["low"] < offer["score"] < offer["high"]
    guessing = next(real.plot.front().select_traces({"uid": "guessing"}))
    assert guessing.y[0] == pytest.approx(max(rows) / sum(rows))


def test_hits_are_kept_rarest_first_and_a_search_keeps_only_the_rarest(monkeypatch):
    truth, said = torch.tensor([0, 0, 0, 0, 2, 3, 3]), torch.tensor([0, 0, 0, 1, 0, 3, 3])
    rows = Predictions(torch.eye(4)[said], truth)
    monkeypatch.setattr(class_hits, "MOST_IN_A_SEARCH", 2)
    assert class_hits.decode(class_hits.encode(rows, every_class=True)) == [0, 2, 3]
    assert class_hits.decode(class_hits.encode(rows, every_class=False)) == [0, 2]


def test_guessing_scores_as_a_dummy_classifier_does():
    labels = np.repeat([0, 1, 2], [5, 30, 15])
    dummy = DummyClassifier().fit(labels, labels)
    said, chances = dummy.predict(labels), dummy.predict_proba(labels)
    expected = {
        "accuracy": accuracy_score(labels, said),
        "balanced_accuracy": balanced_accuracy_score(labels, said),
        "auc": roc_auc_score(labels, chances, multi_class="ovr"),
        "loss": log_loss(labels, chances),
    }
    guesses = Classification(("a", "b", "c")).guesses(torch.tensor(labels))
    assert {name: METRICS[name].score(guesses) for name in expected} == pytest.approx(expected)


def test_with_a_person_the_page_counts_people(sweep_without_ray, tmp_path):
    features = np.random.default_rng(0).normal(size=(400, 2)).repeat(4, axis=0)
    dataset = table(tmp_path / "rows.csv", features, features[:, 0] > 0, who=np.arange(1600) // 4)
    space = {"method": "dpsgd", "sigma": 3, "batch_size": 100}
    sweep = {"dataset": dataset | {"person": "who"}, "trials": 1, "epochs": 1, "repeats": 0, "space": space}
    view = view_of(Records(sweep_without_ray(sweep | {"seed": 0}, tmp_path / "sweep").folder))
    parts = fragments(view, [view], live=False)
    assert f"n = {view.n} people" in parts["heading"]
    assert "It protects people" in parts["total"]
    # Four copies of a row tell no more than one, so the interval is twice that of so many distinct rows.
    (answer,) = answers(view)
    assert answer["score"] - answer["low"] == pytest.approx(2 * 1.96 * view.points["standard_error"][0], 1e-3)


@pytest.mark.parametrize("rows", [7, 143, 10_000, 999_983])
def test_the_number_of_validation_rows_shows_in_the_accuracies(rows):
    hits = np.random.default_rng(0).integers(rows, size=30)
    assert validation_rows(pd.Series(hits / rows)) == rows
    assert validation_rows(pd.Series(hits[:2] / rows)) is None
    assert validation_rows(pd.Series(np.sqrt(hits / rows))) is None


def test_an_old_sweep_whose_errors_cannot_be_recovered_names_no_winner(scripted):
    view = uneven_contest(scripted(metric="loss", space={"method": ["dpsgd", "dp2"]}), 0, 0.3)
    assert "cannot tell a winning method from luck" in verdict_on_methods(view)
    assert "cannot tell what a larger budget would buy" in opening(view, 1)
    (page,) = json.loads(json.dumps(contents([view], live=False), allow_nan=False))
    assert {offer["interval"] for offer in page["offers"]} == {None}
