import math

import pytest
import torch
from sklearn import metrics
from torch import nn

from trainables.errors import UserError
from trainables.models import evaluation
from trainables.problems.classification import Classification
from trainables.rows import TensorRows


def evaluate(model, rows, n_classes):
    return evaluation.evaluate(model, rows, Classification(tuple("abcde"[:n_classes])))


def scored(n_classes, n=5000):
    generator = torch.Generator().manual_seed(0)
    targets = torch.multinomial(
        torch.arange(1.0, n_classes + 1) ** 2, n, replacement=True, generator=generator
    )
    logits = torch.randn(n, n_classes, generator=generator) + nn.functional.one_hot(targets)
    return logits, targets


@pytest.mark.parametrize("n_classes", [2, 5])
def test_scores_equal_scikit_learns(n_classes):
    logits, targets = scored(n_classes)
    # Repeated rows make ties, which AUC must count as halves.
    logits[::3] = logits[0].clone()
    probabilities, predicted = logits.double().softmax(1), logits.argmax(1)
    expected = {
        "accuracy": metrics.accuracy_score(targets, predicted),
        "balanced_accuracy": metrics.balanced_accuracy_score(targets, predicted),
        "auc": metrics.roc_auc_score(nn.functional.one_hot(targets), probabilities),
        "loss": metrics.log_loss(targets, probabilities),
    }
    scores = evaluate(nn.Identity(), TensorRows(logits, targets), n_classes)
    assert {name: scores[name] for name in expected} == pytest.approx(expected)


def test_a_class_with_no_rows_is_left_out_of_the_means():
    scores = evaluate(nn.Identity(), TensorRows(torch.eye(3)[[0, 0, 1]], torch.tensor([0, 0, 1])), 3)
    assert (scores["balanced_accuracy"], scores["auc"]) == (1, 1)


@pytest.mark.parametrize("value", [math.nan, math.inf])
def test_outputs_that_are_not_finite_count_as_wrong(value):
    scores = evaluate(nn.Identity(), TensorRows(torch.tensor([[value, 0], [0, 1]]), torch.tensor([0, 1])), 2)
    assert math.isnan(scores["loss"])
    assert scores["accuracy"] == 0.5


def test_modes_and_the_generator_are_left_as_they_were():
    class Draws(nn.Module):
        def forward(self, x):
            return x + 0 * torch.rand(1)

    rows, model = TensorRows(*scored(2)), nn.Sequential(nn.Dropout(0.9), Draws().eval())
    state = torch.get_rng_state()
    assert evaluate(model, rows, 2) == evaluate(nn.Identity(), rows, 2)
    assert [module.training for module in model.modules()] == [True, True, False]
    assert torch.equal(torch.get_rng_state(), state)


def test_outputs_of_the_wrong_shape_are_explained():
    with pytest.raises(UserError, match="one logit for each class"):
        evaluate(nn.Linear(2, 1), TensorRows(*scored(2)), 2)
