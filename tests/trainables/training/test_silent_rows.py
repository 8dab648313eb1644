"""ε is never spent in silence on rows that give no gradient."""

from dataclasses import replace

import pytest
import torch
from torch import nn

from trainables import PrivateTrainer, RunConfig, UserError
from trainables.config.recipe import Recipe
from trainables.datasets import load
from trainables.rows import TensorRows
from trainables.training.run import Run

CONFIG = RunConfig(sigma=1, batch_size=50)


def rows(gaps=slice(0)):
    inputs = torch.randn(200, 3, generator=torch.Generator().manual_seed(0))
    inputs[gaps, 1] = torch.nan
    return inputs, (inputs[:, 0] > 0).long()


def test_one_logit_under_cross_entropy_is_refused():
    inputs, targets = rows()
    trainer = PrivateTrainer(nn.Linear(3, 1), CONFIG, 200)
    with pytest.raises(UserError, match=r"one logit.*binary_cross_entropy_with_logits"):
        trainer.epoch((inputs, targets[:, None].float()))


def test_a_column_of_nan_is_refused_before_any_step():
    trainer = PrivateTrainer(nn.Linear(3, 2), CONFIG, 200)
    with pytest.raises(UserError, match="inputs hold NaN"):
        trainer.epoch(rows(slice(None)))
    assert trainer.steps == 0


def test_some_nan_is_warned_of():
    with pytest.warns(UserWarning, match="About 25% of the training rows have NaN"):
        PrivateTrainer(nn.Linear(3, 2), CONFIG, 200).epoch(rows(slice(50)))


@pytest.mark.filterwarnings("error")
def test_a_model_that_fills_its_own_gaps_is_left_alone():
    class Filling(nn.Linear):
        def forward(self, inputs):
            return super().forward(inputs.nan_to_num())

    assert PrivateTrainer(Filling(3, 2), CONFIG, 200).epoch(rows(slice(None))) > 0


def test_an_epoch_with_no_gradient_says_so():
    trainer = PrivateTrainer(nn.Linear(3, 2), CONFIG, 200, loss=lambda outputs, _: outputs.sum() * torch.nan)
    with pytest.warns(UserWarning, match="No row gave a gradient"):
        trainer.epoch(rows())


def test_nan_in_the_validation_rows_is_not_called_divergence():
    recipe = Recipe(dataset="digits", method="dpsgd", sigma=1, batch_size=500, lr=0.1, epochs=1)
    data = load(recipe)
    broken = replace(data, val=_with_gaps(data.val))
    with pytest.raises(UserError, match="validation rows' inputs hold NaN"):
        Run(recipe, broken, torch.device("cpu")).epoch()


def _with_gaps(held_out):
    inputs, targets = held_out.take(torch.arange(len(held_out)))
    return TensorRows(inputs * torch.nan, targets)
