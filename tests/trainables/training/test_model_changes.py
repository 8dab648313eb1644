"""Nothing is saved of a model that has kept a row."""

import pytest
import torch
from torch import nn

from trainables import PrivateTrainer, RunConfig, UserError
from trainables.config.recipe import Recipe
from trainables.datasets import load
from trainables.selection.scores import noisy_scores
from trainables.training import run as run_module
from trainables.training.run import Run

CONFIG = {"method": "dpsgd", "sigma": 1, "batch_size": 500, "ema": 0.9}


class Keeper(nn.Module):
    def __init__(self, when):
        super().__init__()
        self.dense, self.when = nn.Linear(64, 10), when
        self.register_buffer("row", torch.zeros(64))

    def forward(self, x):
        if self.when(self, x):
            self.row.data.copy_(x[0].flatten())
        return self.dense(x.flatten(1))


@pytest.fixture
def start(monkeypatch):
    def start(model):
        monkeypatch.setattr(run_module, "build_model", lambda *_: model)
        recipe = Recipe(dataset="digits", **CONFIG)
        data = load(recipe)
        return Run(recipe, data, torch.device("cpu"), seed=0), data

    return start


def assert_refuses_to_save(trainer):
    with pytest.raises(UserError, match="`row`"):
        trainer.state_dict()
    with pytest.raises(UserError, match="`row`"), trainer.averaged():
        pass


def test_a_refusal_late_in_training_is_final():
    model, labels = Keeper(lambda m, x: x.max() > 50), torch.zeros(2).long()
    trainer = PrivateTrainer(model, RunConfig(**CONFIG), n=1000, seed=0)
    trainer.step(torch.ones(2, 64), labels)
    for value in (99.0, 1.0):
        with pytest.raises(UserError, match="`row`"):
            trainer.step(torch.full((2, 64), value), labels)
    assert not model.row.any()
    assert_refuses_to_save(trainer)


def test_a_held_out_row_may_not_be_kept(start):
    run, data = start(Keeper(lambda m, x: not m.training and len(x) > 3))
    with pytest.raises(UserError, match="`row`"):
        run.epoch()
    assert_refuses_to_save(run.trainer)
    model = Keeper(lambda m, x: not m.training)
    with pytest.raises(UserError, match="`row`"):
        noisy_scores(model, data, "accuracy", 1.0)
    assert not run.model.row.any()
    assert not model.row.any()


def test_a_run_refuses_a_change_between_its_epochs_and_saving(start):
    run, _ = start(Keeper(lambda m, x: False))
    run.epoch()
    run.model.row.data.fill_(7)
    assert_refuses_to_save(run.trainer)
    assert not run.model.row.any()


def test_the_owner_of_a_trainer_may_change_weights_between_steps():
    model = Keeper(lambda m, x: False)
    trainer = PrivateTrainer(model, RunConfig(**CONFIG), n=1000, seed=0)
    for _ in range(3):
        trainer.step(torch.ones(2, 64), torch.zeros(2).long())
        model.row.add_(1)
        model.dense.weight.data.zero_()
        with trainer.averaged():
            assert model.dense.weight.any()
    state = trainer.state_dict()
    assert state["model.row"].eq(3).all()
    assert not state["model.dense.weight"].any()
