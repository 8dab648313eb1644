"""Going back to an earlier state repeats no noise and refunds no ε."""

import copy
import pickle

import pytest
import torch
from dp_accounting.pld import privacy_loss_distribution
from safetensors.torch import load, save
from torch import nn

from trainables import PrivateTrainer, RunConfig, UserError

# Zero inputs give zero gradients, so the weights move by the noise alone.
SILENT = torch.zeros(40, 100), torch.zeros(40).long()
ROWS = torch.randn(40, 100, generator=torch.Generator().manual_seed(0)), torch.arange(40) % 20


def make(seed=None, **settings):
    model = nn.Linear(100, 20, bias=False)
    nn.init.zeros_(model.weight)
    config = RunConfig(**{"method": "dpsgd", "sigma": 4, "batch_size": 10} | settings)
    return PrivateTrainer(model, config, n=40, seed=seed)


def train(trainer, epochs=1, rows=SILENT):
    before = trainer.state_dict()["model.weight"]
    for _ in range(epochs):
        trainer.epoch(rows)
    return (trainer.state_dict()["model.weight"] - before).flatten()


def unrelated(a, b):
    return abs(torch.corrcoef(torch.stack([a, b]))[0, 1]) < 0.15  # over 6 standard deviations


def rolled_back(seed=None, rows=SILENT, **settings):
    """A trainer that is back at its first epoch's end after three, and how the last two had moved it."""
    trainer = make(seed, **settings)
    train(trainer, 1, rows)
    first = trainer.state_dict()
    move = train(trainer, 2, rows)
    trainer.load_state_dict(first)
    return trainer, move


def test_an_unseeded_trainer_draws_new_noise_and_keeps_counting():
    trainer, move = rolled_back()
    assert (trainer.steps, trainer.epsilon) == (4, make().epsilon_after(3))
    assert trainer.epsilon_after(3) == make().epsilon_after(5)
    assert unrelated(move, train(trainer, 2))
    assert trainer.epsilon == make().epsilon_after(5)


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda trainer: pickle.loads(pickle.dumps(trainer))])
def test_copies_share_no_noise_and_their_steps_add_up(clone):
    trainer = make()
    train(trainer)
    other = clone(trainer)
    assert unrelated(train(trainer), train(other))
    trainer.load_state_dict(other.state_dict())
    assert trainer.epsilon == make().epsilon_after(3)


def test_each_step_is_priced_at_the_sigma_that_it_had():
    trainer, _ = rolled_back(method="d2p", decay=0.5)
    promised = trainer.epsilon_after(2)
    train(trainer)
    first, second, third = (
        privacy_loss_distribution.from_gaussian_mechanism(
            4 / epoch**0.5, sampling_prob=0.25, value_discretization_interval=1e-3
        ).self_compose(steps)
        for epoch, steps in ((1, 4), (2, 8), (3, 4))
    )
    expected = first.compose(second).compose(third).get_epsilon_for_delta(1e-5)
    assert expected * 0.9999 <= trainer.epsilon == promised <= expected * 1.01


@pytest.mark.parametrize("method", ["dpsgd", "d2p2"])
def test_a_saved_state_carries_the_whole_cost_once(method):
    trainer, _ = rolled_back(method=method)
    train(trainer)
    state, other = load(save(trainer.state_dict())), make(method=method)
    for _ in range(2):
        other.load_state_dict(state)
        assert other.epsilon == trainer.epsilon > make(method=method).epsilon_after(3)


def test_the_budget_counts_steps_that_were_rolled_back():
    trainer, _ = rolled_back(sigma=None, epsilon=2, epochs=4)
    train(trainer)
    for more in (lambda: trainer.epoch(SILENT), lambda: trainer.step(SILENT[0][:9], SILENT[1][:9])):
        with pytest.raises(UserError, match=r"8 steps .* are still paid for"):
            more()
    assert trainer.steps == 8
    assert 1.99 < trainer.epsilon <= 2


def test_a_state_of_the_first_release_loads_and_stays_counted():
    trainer, resumed = make(0), make(0)
    start = trainer.state_dict()
    train(trainer, 2)
    old = {name: value for name, value in trainer.state_dict().items() if not name.startswith("history.")}
    resumed.load_state_dict(old)
    assert torch.equal(train(resumed), train(trainer))
    for state in (old, start):
        resumed.load_state_dict(state)
        assert resumed.epsilon == trainer.epsilon


@pytest.mark.parametrize("seed", [0, 2**100])
def test_a_seeded_trainer_retraces_its_steps_for_nothing(seed):
    trainer, move = rolled_back(seed, ROWS, sigma=None, epsilon=2, epochs=3)
    spent = trainer.epsilon
    assert torch.equal(train(trainer, 2, ROWS), move)
    assert 1.99 < trainer.epsilon == spent


@pytest.mark.parametrize("change", ["weights", "rows", "step", "new trainer"])
def test_a_seeded_trainer_that_goes_another_way_gets_other_noise(change):
    trainer, move = rolled_back(0, ROWS)
    state, rows = trainer.state_dict(), ROWS
    if change in ("weights", "new trainer"):
        trainer = make(0) if change == "new trainer" else trainer
        trainer.load_state_dict(state | {"model.weight": state["model.weight"] * 1.01})
    elif change == "rows":
        rows = ROWS[0] * 1.01, ROWS[1]
    else:
        trainer.step(ROWS[0][:9], ROWS[1][:9])
    assert unrelated(move, train(trainer, 2, rows))
    assert trainer.epsilon >= make().epsilon_after(5)
