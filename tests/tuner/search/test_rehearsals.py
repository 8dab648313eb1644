"""A rehearsal screens a config cheaply. It is paid for, and is never a result."""

import pytest
import torch
import yaml

from trainables import UserError, datasets
from trainables.config.recipe import Recipe
from trainables.training.run import Run
from tuner.results.records import Records


@pytest.fixture(scope="module")
def rehearsed(sweep_without_ray, tmp_path_factory):
    sweep = {"dataset": "digits", "epochs": 2, "trials": 8, "repeats": 1, "rehearse": 4, "seed": 0}
    sweep["space"] = {"method": "dpsgd", "B": [128, 256]}
    return sweep_without_ray(sweep, tmp_path_factory.mktemp("rehearsed") / "sweep")


def test_a_rehearsal_keeps_the_steps_and_divides_the_batch_and_the_noise():
    recipe = Recipe(dataset="digits", method="d2p", epsilon=2, epochs=2, batch_size=256)
    data = datasets.load(recipe)
    real, cheap = (Run(recipe, data, torch.device("cpu"), seed=0, **more) for more in ({}, {"rehearse": 8}))
    assert cheap.trainer.plan.batch_size == 32
    assert cheap.trainer.plan.sigma == pytest.approx(real.trainer.plan.sigma / 8)
    assert cheap.trainer.plan.steps_per_epoch == real.trainer.plan.steps_per_epoch
    row = cheap.epoch()
    assert (row["epsilon"], row["epsilon_if_real"]) == (None, real.epoch()["epsilon"])


def test_only_promising_configs_are_trained_for_real_and_only_those_are_results(rehearsed):
    history = Records(rehearsed.folder).history
    real = {trial.number for trial in history.searched}
    assert len(history.rehearsals) == 8 > len(real) > 0
    assert all(trial.params == history.trials[trial.rehearsed_by].params for trial in history.searched)
    assert set(rehearsed.results["trial"]) == real >= set(rehearsed.front()["trial"])
    assert yaml.safe_load(rehearsed.export(8))["expect"]["trial"] in real


def test_rehearsals_count_in_the_composed_epsilon(rehearsed):
    history = Records(rehearsed.folder).history
    runs = [*history.searched, *history.repeats]
    assert Records(rehearsed.folder).cost.epsilon > sum(trial.rows[-1].epsilon for trial in runs)


@pytest.mark.parametrize("search", ["budgeted", "private"])
def test_a_search_with_one_total_refuses_to_rehearse(simulation, search):
    with pytest.raises(UserError, match="rehears"):
        simulation(search=search, epsilon=3, rehearse=8)
