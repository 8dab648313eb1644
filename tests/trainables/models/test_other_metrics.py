"""The metrics of each kind of problem agree with scikit-learn, and so do their tallies."""

import pytest
import torch
from sklearn import metrics

from trainables.problems.classification import Classification
from trainables.problems.metrics import METRICS
from trainables.problems.multilabel import Multilabel
from trainables.problems.regression import Regression


def check(rows, expected, unit=1):
    for name, value in expected.items():
        metric = METRICS[name]
        assert metric.score(rows) == pytest.approx(value, 1e-5), name
        tallied = metric.tally.score(metric.tally.count(rows).numpy()) * (unit if metric.in_units else 1)
        assert tallied == pytest.approx(value, 0.03), name


@pytest.mark.parametrize(("classes", "threshold"), [(2, None), (2, 0.2), (4, None)])
def test_classes(classes, threshold):
    torch.manual_seed(0)
    truth = torch.randint(classes, (2000,))
    is_class = torch.eye(classes)[truth]
    logits = (torch.randn(2000, classes) + 2 * is_class).round(decimals=1)  # with ties
    chances = logits.double().log_softmax(1).exp()
    said = chances[:, 1] > threshold if threshold else logits.argmax(1)
    asked = slice(1 if classes == 2 else 0, None)
    expected = {
        "accuracy": metrics.accuracy_score(truth, said),
        "f1": metrics.f1_score(truth, said, average="binary" if classes == 2 else "macro"),
        "average_precision": metrics.average_precision_score(is_class[:, asked], chances[:, asked]),
    }
    check(Classification(tuple("abcd"[:classes]), threshold=threshold).predictions(logits, truth), expected)


def test_labels():
    torch.manual_seed(0)
    truth = (torch.rand(2000, 3) < torch.tensor([0.1, 0.3, 0.6])).float()
    logits = torch.randn(2000, 3) + 2 * truth - 1
    expected = {
        "exact_match": metrics.accuracy_score(truth, logits > 0),
        "f1": metrics.f1_score(truth, logits > 0, average="macro"),
        "auc": metrics.roc_auc_score(truth, logits),
        "average_precision": metrics.average_precision_score(truth, logits),
        "loss": metrics.log_loss(truth.flatten(), logits.sigmoid().flatten()),
    }
    check(Multilabel(tuple("abc")).predictions(logits, truth), expected)


def test_numbers_are_scored_in_their_own_units():
    torch.manual_seed(0)
    truth = torch.randn(2000)
    said = truth + 0.5 * torch.randn(2000)
    pair = truth * 30 + 100, said * 30 + 100
    expected = {
        "r2": metrics.r2_score(*pair),
        "rmse": metrics.root_mean_squared_error(*pair),
        "mae": metrics.mean_absolute_error(*pair),
    }
    check(Regression(scale=(100, 30)).predictions(said[:, None], truth), expected, unit=30)
