"""The search allows for the sampling error of its scores."""

import math
from collections import Counter

import pytest
import yaml

from tuner.search.preference import Choices
from tuner.storage.history import History


def pruned_after_one_lucky_score(simulation, error):
    """Every trial scores 0.8, but for one epoch of the first."""
    controller = simulation(trials=16, epsilon=3, space={"method": "dpsgd"}).controller
    while trial := controller.next():
        for epoch in range(1, 9):
            score = 0.8 - 0.02 / epoch**2 + 0.015 * (trial.number == 0 and epoch == 5)
            row = {"epoch": epoch, "epsilon": 3 * math.sqrt(epoch / 8), "val_accuracy": score, "seconds": 1}
            row |= {"sigma": 1, "p": None, "last_epoch": 8, "last_epsilon": 3, "standard_error": error}
            if not controller.report(trial, [row], "complete" if epoch == 8 else None):
                break
    return sum(trial.status == "pruned" for trial in controller.history.searched)


def test_one_lucky_score_prunes_nothing(simulation):
    assert pruned_after_one_lucky_score(simulation, 0.02) == 0
    assert pruned_after_one_lucky_score(simulation, 0.001) > 10


@pytest.mark.parametrize("workers", [1, 4])
def test_a_poor_method_still_gets_three_trials(simulation, workers):
    def score(params, epoch, epsilon):
        return (0.9 if params["method"] == "d2p" else 0.5) - 0.2 / epoch

    counts = Counter(trial.params["method"] for trial in simulation(score, workers, trials=24).run())
    assert len(counts) == 4
    assert min(counts.values()) >= 3
    assert counts.most_common(1)[0][0] == "d2p"


def choices(points, error):
    history = History()
    for number, (epsilon, score) in enumerate(points):
        start = {"params": {"method": "dpsgd"}, "epochs": 1, "repeat_of": None}
        history.apply({"event": "trial", "trial": number, "time": 0, **start})
        row = {"epoch": 1, "epsilon": epsilon, "val_accuracy": score, "standard_error": error, "seconds": 1}
        row |= {"sigma": 1, "p": None, "last_epoch": 1, "last_epsilon": epsilon}
        history.apply({"event": "epoch", "trial": number, "time": 0, **row})
    return Choices.of(history.searched, "accuracy")


@pytest.mark.parametrize(("error", "chosen"), [(0.01, 1), (0.001, 0), (None, 0)])
def test_a_budget_is_used_unless_a_cheaper_config_is_reliably_better(error, chosen):
    assert choices([(0.84, 0.81), (2.9, 0.80), (7, 0.9)], error).within(3) == (chosen, 1)


def test_export_uses_the_budget_confirms_that_config_and_says_that_less_would_do(sweep_without_ray, tmp_path):
    (path := tmp_path / "easy.csv").write_text(
        "x,y\n" + "".join(f"{i % 2}.{i},{i % 2}\n" for i in range(3000))
    )
    sweep = {"dataset": {"path": str(path), "label": "y"}, "trials": 8, "epochs": 2, "repeats": 1, "seed": 0}
    text = sweep_without_ray(sweep | {"space": {"method": "dpsgd"}}, tmp_path / "sweep").export(8)
    expect = yaml.safe_load(text)["expect"]
    assert expect["epsilon"] > 5
    assert expect["kind"] == "confirmed"
    assert "A much smaller budget would do as well" in text
