import copy
import math

import pytest
import torch
from torch import nn
from torch.nn.utils import parameters_to_vector
from torch.utils.data import DataLoader, Subset, TensorDataset

from trainables import PrivateTrainer, RunConfig, UserError, clipped_sum
from trainables.accounting import accountant
from trainables.accounting.step_loss import step_plds


@pytest.fixture
def rows():
    generator = torch.Generator().manual_seed(0)
    inputs = torch.randn(200, 6, generator=generator)
    return inputs, (inputs[:, 0] > 0).long()


def network(dropout=0.0):
    torch.manual_seed(0)
    return nn.Sequential(nn.Linear(6, 8), nn.Tanh(), nn.Dropout(dropout), nn.Linear(8, 2))


def weights(model):
    return parameters_to_vector(model.parameters()).detach().clone()


@pytest.mark.parametrize(
    ("settings", "sigmas"),
    [
        ({"method": "dpsgd"}, [2, 2, 2]),
        ({"method": "dp2"}, [2, 2, 2]),
        ({"method": "d2p"}, [2, 2 / 2**0.25, 2 / 3**0.25]),
        ({"method": "d2p2"}, [2, 2 / 2**0.25, 2 / 3**0.25]),
        ({"method": "d2p2", "projection": "layerwise", "decay": 0.5}, [2, 2 / 2**0.5, 2 / 3**0.5]),
        ({"method": "d2p2", "projection_scale": "paper", "p": 40_000}, [2, 2 / 2**0.25, 2 / 3**0.25]),
        ({"method": "d2p", "schedule": "exponential", "decay": 0.2}, [2, 2 / math.e**0.2, 2 / math.e**0.4]),
        ({"method": "dpsgd", "clipping": "classic", "clip_norm": 3}, [2, 2, 2]),
    ],
)
def test_the_noise_added_is_the_noise_accounted(settings, sigmas, monkeypatch):
    told = []

    def spy(q, sigma, dimensions, tail):
        told.append((q, sigma))
        return step_plds(q, sigma, dimensions, tail)

    monkeypatch.setattr(accountant, "step_plds", spy)
    accountant.accountant.cache_clear()
    # Zero inputs and no bias give zero gradients, so the weights move by the noise alone.
    model = nn.Sequential(nn.Linear(200, 200, bias=False), nn.Linear(200, 100, bias=False))
    trainer = PrivateTrainer(model, RunConfig(sigma=2, batch_size=4, lr=0.5, **settings), n=10, seed=0)
    silent = torch.zeros(10, 200), torch.zeros(10, dtype=torch.long)
    scale = settings.get("clip_norm", 1) * (200 if "projection_scale" in settings else 1)
    for sigma in sigmas:
        before = weights(model)
        trainer.epoch(silent)
        added = (weights(model) - before).std().item() * 4 / 0.5 / math.sqrt(3) / scale
        assert trainer.epsilon > 0
        assert told[-1] == (0.4, pytest.approx(sigma))
        assert added == pytest.approx(sigma, rel=0.015)


def test_an_empty_batch_is_a_step_with_noise():
    model = nn.Linear(300, 100)
    trainer = PrivateTrainer(model, RunConfig(method="dpsgd", sigma=2, batch_size=5), n=100, seed=0)
    before = weights(model)
    trainer.step(torch.zeros(0, 300), torch.zeros(0, dtype=torch.long))
    assert (weights(model) - before).std().item() == pytest.approx(2 / 5, rel=0.02)
    assert trainer.steps == 1
    assert trainer.epsilon > 0


def test_a_step_divides_by_the_expected_batch_size(rows):
    model, (inputs, targets) = network(), rows
    total = torch.cat([part.flatten() for part in clipped_sum(model, inputs[:7], targets[:7]).values()])
    before = weights(model)
    config = RunConfig(method="dpsgd", sigma=1e-6, batch_size=50, lr=2)
    PrivateTrainer(model, config, n=200, seed=0).step(inputs[:7], targets[:7])
    torch.testing.assert_close(weights(model), before - 2 * total / 50)


@pytest.mark.parametrize(
    ("settings", "reference"),
    [
        ({}, lambda p: torch.optim.SGD(p, 0.1)),
        ({"momentum": 0.9}, lambda p: torch.optim.SGD(p, 0.1, momentum=0.9)),
        ({"optimizer": "adam"}, lambda p: torch.optim.Adam(p, 0.1)),
    ],
)
def test_sgd_follows_torch_optimizers(rows, settings, reference):
    ours, theirs = network(), network()
    trainer = PrivateTrainer(ours, RunConfig(method="sgd", batch_size=200, lr=0.1, **settings), n=200)
    optimizer = reference(theirs.parameters())
    for _ in range(5):
        trainer.epoch(rows)
        optimizer.zero_grad()
        nn.functional.cross_entropy(theirs(rows[0]), rows[1]).backward()
        optimizer.step()
    torch.testing.assert_close(weights(ours), weights(theirs), atol=1e-4, rtol=1e-4)
    assert trainer.epsilon == math.inf


def test_averaging_changes_neither_training_nor_epsilon(rows):
    plain, averaged = network(), network()
    a = PrivateTrainer(plain, RunConfig(sigma=1, batch_size=200), n=200, seed=1)
    b = PrivateTrainer(averaged, RunConfig(sigma=1, batch_size=200, ema=0.3), n=200, seed=1)
    expected = 0
    for kept in (0, 1 / 10, 2 / 11, 3 / 12, 0.3, 0.3):
        a.epoch(rows)
        b.epoch(rows)
        expected = kept * expected + (1 - kept) * weights(plain)
        with b.averaged():
            torch.testing.assert_close(weights(averaged), expected)
    assert torch.equal(weights(averaged), weights(plain))
    assert a.epsilon == b.epsilon


@pytest.mark.parametrize("method", ["dpsgd", "d2p", "dp2", "d2p2"])
def test_every_method_learns(rows, method):
    model = network()
    trainer = PrivateTrainer(model, RunConfig(method=method, epsilon=8, epochs=8, batch_size=50), 200, seed=0)
    for _ in range(8):
        trainer.epoch(TensorDataset(*rows))
    assert (model(rows[0]).argmax(1) == rows[1]).float().mean() > 0.85
    assert 7.9 < trainer.epsilon <= 8
    assert (trainer.epsilon_nominal < trainer.epsilon) == method.endswith(("dp2", "d2p2"))
    with pytest.raises(UserError, match="planned for 8 epochs"):
        trainer.epoch(rows)


def test_a_seed_fixes_dropout_and_leaves_the_global_generator_alone(rows):
    results = []
    for global_seed, dataset in ((1, rows), (2, Subset(TensorDataset(*rows), range(200)))):
        model = network(dropout=0.5)
        state = torch.manual_seed(global_seed).get_state()
        PrivateTrainer(model, RunConfig(sigma=1, batch_size=50), n=200, seed=3).epoch(dataset)
        assert torch.equal(torch.get_rng_state(), state)
        results.append(weights(model))
    assert torch.equal(*results)


@pytest.mark.parametrize("change", [{"sigma": 10}, {"lr": 2}, {"gamma": 1}, {"method": "d2p"}])
def test_one_seed_gives_other_settings_other_noise(change):
    moves = []
    for settings in ({}, change):
        model = nn.Linear(100, 100, bias=False)
        before, config = (
            weights(model),
            RunConfig(**{"method": "dpsgd", "sigma": 5, "batch_size": 4} | settings),
        )
        PrivateTrainer(model, config, n=4, seed=0).epoch((torch.zeros(4, 100), torch.zeros(4).long()))
        moves.append(weights(model) - before)
    assert abs(torch.corrcoef(torch.stack(moves))[0, 1]) < 0.05


def test_without_a_seed_the_global_seed_does_not_fix_the_noise(rows):
    models = [network(), network()]
    for model in models:
        torch.manual_seed(0)
        PrivateTrainer(model, RunConfig(sigma=1, batch_size=50), n=200).epoch(rows)
    assert not torch.equal(*map(weights, models))


def test_what_would_make_epsilon_wrong_is_refused(rows):
    config = RunConfig(sigma=1, batch_size=50)
    trainer = PrivateTrainer(network(), config, n=60_000)
    with pytest.raises(UserError, match="has 200 rows, but ε is accounted for n = 60,000"):
        trainer.epoch(rows)
    with pytest.raises(UserError, match=r"pass its \.dataset"):
        trainer.epoch(DataLoader(TensorDataset(*rows)))
    with pytest.raises(UserError, match="ε would be wrong"):
        PrivateTrainer(network(), config, n=200).load_state_dict(copy.deepcopy(trainer.state_dict()))
    with pytest.raises(UserError, match="over the budget of 1"):
        PrivateTrainer(network(), RunConfig(sigma=1, epsilon=1, batch_size=50), n=200)
    with pytest.raises(UserError, match="batch_size 50 is more than the 20 training rows"):
        PrivateTrainer(network(), config, n=20)
    with pytest.raises(ValueError, match="sgd is not private"):
        RunConfig(method="sgd", epsilon=1)
