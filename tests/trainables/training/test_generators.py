"""Dropout and augmentation are dealt by position in the batch, so their draws must be secret."""

import random

import numpy as np
import pytest
import torch
from torch import nn
from torch.nn import functional as F
from torch.utils.checkpoint import checkpoint

from trainables import PrivateTrainer, RunConfig

LONG = 2**127 + 1
ONES = torch.ones(4, 500), torch.ones(4, 1)


def seed_everything():
    torch.manual_seed(0)
    random.seed(0)
    np.random.seed(0)


def make(seed, layer=None):
    model = nn.Sequential(layer or nn.Dropout(0.25), nn.Linear(500, 1, bias=False))
    nn.init.zeros_(model[1].weight)
    config = RunConfig(method="dpsgd", sigma=1e-6, batch_size=4, lr=1, clipping="classic", clip_norm=100)
    return PrivateTrainer(model, config, n=4, loss=torch.mul, seed=seed)


def kept(trainer, how="step"):
    """How many of the four rows kept each input. The noise is too small to hide it."""
    before = trainer.state_dict()["model.1.weight"]
    trainer.step(*ONES) if how == "step" else trainer.epoch(ONES)
    return ((before - trainer.state_dict()["model.1.weight"]) * 3).round()


@pytest.mark.parametrize("how", ["step", "epoch"])
@pytest.mark.parametrize("seeds", [(None, None), (LONG, LONG + 1)])
def test_masks_follow_from_no_seed_of_torchs(how, seeds, monkeypatch):
    # Even someone who guessed the 32 bits that torch's generator would keep.
    monkeypatch.setattr("trainables.training.randomness.Randomness.integer", lambda self: 0)
    masks = []
    for seed in seeds:
        seed_everything()
        state, trainer = torch.get_rng_state(), make(seed)
        seed_everything()
        masks += [kept(trainer, how), kept(trainer, how)]
        assert torch.equal(torch.get_rng_state(), state)
    for mask in masks:  # binomial, to within 7 standard deviations
        assert mask.mean() == pytest.approx(3, abs=0.3)
        assert mask.var() == pytest.approx(0.75, abs=0.35)
    assert torch.corrcoef(torch.cat(masks)).fill_diagonal_(0).abs().max() < 0.3


@pytest.mark.parametrize("how", ["step", "epoch"])
def test_a_long_seed_repeats_and_resumes_exactly(how):
    trainer, again, resumed = make(LONG), make(LONG), make(LONG)
    assert torch.equal(kept(trainer, how), kept(again, how))
    resumed.load_state_dict(trainer.state_dict())
    assert torch.equal(kept(trainer, how), kept(resumed, how))


def test_a_short_seed_leaves_the_masks_of_a_step_to_torch():
    trainer = make(7)
    torch.manual_seed(0)
    expected = F.dropout(ONES[0], 0.25).bool().sum(0, keepdim=True)
    torch.manual_seed(0)
    assert torch.equal(kept(trainer), expected.float())


def test_augmentation_is_secret_whichever_generator_it_uses():
    draws = []

    class Augmented:
        def __len__(self):
            return 4

        def __getitem__(self, index):
            draws.append((random.random(), np.random.rand(), torch.rand((), dtype=torch.float64).item()))
            return ONES[0][index], ONES[1][index]

    for _ in range(2):
        seed_everything()
        make(None, nn.Identity()).epoch(Augmented())
        assert (random.random(), np.random.rand()) == (
            random.Random(0).random(),
            np.random.RandomState(0).rand(),
        )
    assert all(len(set(column)) > len(draws) / 2 for column in zip(*draws, strict=True))


@pytest.mark.long  # checkpointing imports torch's compiler
def test_a_checkpointed_layer_gets_the_same_mask_again():
    class Recomputed(nn.Module):
        def __init__(self):
            super().__init__()
            self.scale = nn.Parameter(torch.ones(500))

        def forward(self, x):
            return checkpoint(lambda x: F.dropout(x * self.scale), x, use_reentrant=False)

    model = nn.Sequential(Recomputed(), nn.Linear(500, 1, bias=False))
    nn.init.ones_(model[1].weight)
    config = RunConfig(method="sgd", batch_size=1)
    PrivateTrainer(model, config, n=1, loss=torch.mul, seed=LONG).step(ONES[0][:1], ONES[1][:1])
    assert 150 < (model[0].scale == 1).sum() < 350
    assert torch.equal(model[0].scale == 1, model[1].weight[0] == 1)
