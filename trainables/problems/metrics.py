"""Every metric. To add one, write its function and give it a row in `METRICS`."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING

from trainables.problems import sampling_error, tallies
from trainables.problems.predictions import Predictions

if TYPE_CHECKING:
    from numpy import ndarray
    from torch import Tensor

USERS = "score"  # the name that the user's own metric goes by


@dataclass(frozen=True)
class Metric:
    label: str  # as it reads within a sentence
    score: Callable[[Predictions], float]  # NaN where it has no value
    sign: int = 1  # 1 if more is better, -1 if less is
    share: bool = False  # whether it is shown as a percentage
    aliases: tuple[str, ...] = ()
    limits: tuple[float, float] = (-math.inf, math.inf)  # where its intervals are cut; a share needs none
    # For a private search: the score from counts alone, each tensor of which goes through the function that
    # it is given, which adds noise. Over all those counts, one row may add 1 to just one.
    noisy: Callable[[Predictions, Callable[[Tensor], Tensor]], float] | None = None
    tally: tallies.Tally | None = None  # for `fit`, which also releases the counts and gives an interval
    error: Callable[[Predictions], float] | None = None  # the score's standard error, if it has a formula
    smooth: Callable[[Predictions], float] | None = None  # a less noisy stand-in, which the search steers by
    kinds: tuple[str, ...] = ("classification",)  # the kinds of problem that are scored by it
    in_units: bool = False  # whether it is in the target's units, so that its tally's score must be scaled

    def standard_error(self, rows: Predictions) -> float:
        return self.error(rows) if self.error else sampling_error.by_jackknife(self.score, rows)


def _accuracy(rows: Predictions) -> float:
    return rows.correct.double().mean().item()


def _smooth_accuracy(rows: Predictions) -> float:
    return rows.nearly_correct.mean().item()


def _noisy_accuracy(rows: Predictions, add_noise: Callable[[Tensor], Tensor]) -> float:
    return min(float(add_noise(rows.correct.sum()[None]) / len(rows.targets)), 1.0)


def _balanced_accuracy(rows: Predictions) -> float:
    """The mean recall over the classes that the rows hold."""
    hits, misses = rows.count_by_class(rows.correct), rows.count_by_class(~rows.correct)
    return (hits.double() / (hits + misses)).nanmean().item()


def _smooth_balanced_accuracy(rows: Predictions) -> float:
    return (rows.targets.bincount(rows.nearly_correct) / rows.targets.bincount()).nanmean().item()


def _noisy_balanced_accuracy(rows: Predictions, add_noise: Callable[[Tensor], Tensor]) -> float:
    hits, misses = add_noise(rows.count_by_class(rows.correct)), add_noise(rows.count_by_class(~rows.correct))
    return float((hits / (hits + misses).clamp(min=1)).mean())


def _auc(rows: Predictions) -> float:
    """One class against the rest, averaged over the classes that the rows hold."""
    import numpy as np

    if rows.kind == "multilabel":
        return _mean_over_questions(_area_under_roc, rows)
    scores, targets = rows.log_probabilities.numpy(), rows.targets.numpy()
    if np.isnan(scores).any() or len(labels := np.unique(targets)) < 2:
        return math.nan
    return float(np.mean([_area_under_roc(scores[:, label], targets == label) for label in labels]))


def _area_under_roc(scores: ndarray, truth: ndarray) -> float:
    """The share of (positive, negative) pairs in the right order, with ties as halves."""
    import numpy as np

    positive, negative = np.sort(scores[truth]), np.sort(scores[~truth])
    below = negative.searchsorted(positive, "left") + negative.searchsorted(positive, "right")
    return below.mean() / 2 / len(negative)


def _precision_over_recall(scores: ndarray, truth: ndarray) -> float:
    """The mean, over the positive rows, of the precision among the rows that score at least as high."""
    import numpy as np

    positive = np.sort(scores[truth])
    found = len(positive) - positive.searchsorted(positive, "left")
    return (found / (len(scores) - np.sort(scores).searchsorted(positive, "left"))).mean()


def _mean_over_questions(score: Callable[[ndarray, ndarray], float], rows: Predictions) -> float:
    """Over those to which the rows hold both answers."""
    chances, _, truth = (each.numpy().T for each in rows.questions)
    found = [score(own, yes) for own, yes in zip(chances, truth, strict=True) if yes.any() and not yes.all()]
    return float(sum(found) / len(found)) if found and rows.logits.isfinite().all() else math.nan


def _f1(rows: Predictions) -> float:
    """The mean over the classes or labels that the rows hold or the model gives."""
    _, said, truth = rows.questions
    scores = 2 * (said & truth).sum(dim=0).double() / (said.sum(dim=0) + truth.sum(dim=0))
    return scores.nanmean().item() if rows.logits.isfinite().all() else math.nan


def _loss(rows: Predictions) -> float:
    from torch.nn.functional import nll_loss

    if rows.loss is not None:
        return rows.losses.mean().item()
    return nll_loss(rows.log_probabilities, rows.targets).item()


def _r2(rows: Predictions) -> float:
    return (1 - rows.errors.square().mean() / rows.targets.double().var(correction=0)).item()


def _users_score(rows: Predictions) -> float:
    if rows.kind == "custom":
        return rows.logits[:, 1].double().mean().item()
    assert rows.scorer is not None
    return float(rows.scorer(*rows.in_own_units)) if rows.logits.isfinite().all() else math.nan


_LABELS, _NUMBERS = ("classification", "multilabel"), ("regression",)
METRICS = {
    "accuracy": Metric(
        "accuracy",
        _accuracy,
        share=True,
        noisy=_noisy_accuracy,
        tally=tallies.ACCURACY,
        error=sampling_error.of_accuracy,
        smooth=_smooth_accuracy,
    ),
    "balanced_accuracy": Metric(
        "balanced accuracy",
        _balanced_accuracy,
        share=True,
        noisy=_noisy_balanced_accuracy,
        tally=tallies.BALANCED_ACCURACY,
        error=sampling_error.of_balanced_accuracy,
        smooth=_smooth_balanced_accuracy,
    ),
    "auc": Metric("AUC", _auc, aliases=("roc_auc", "auroc"), limits=(0, 1), tally=tallies.AUC, kinds=_LABELS),
    "loss": Metric(
        "loss",
        _loss,
        sign=-1,
        limits=(0, math.inf),
        tally=tallies.LOSS,
        error=sampling_error.of_loss,
        kinds=(*_LABELS, *_NUMBERS, "custom"),
    ),
    "f1": Metric("F1", _f1, limits=(0, 1), tally=tallies.F1, kinds=_LABELS),
    "average_precision": Metric(
        "average precision",
        lambda rows: _mean_over_questions(_precision_over_recall, rows),
        aliases=("ap", "pr_auc", "auprc"),
        limits=(0, 1),
        tally=tallies.AVERAGE_PRECISION,
        kinds=_LABELS,
    ),
    "exact_match": Metric(
        "exact match",
        _accuracy,
        share=True,
        tally=tallies.ACCURACY,
        error=sampling_error.of_accuracy,
        kinds=("multilabel",),
    ),
    "r2": Metric("R²", _r2, limits=(-math.inf, 1), tally=tallies.R2, kinds=_NUMBERS),
    "rmse": Metric(
        "RMSE",
        lambda rows: rows.errors.square().mean().sqrt().item() * rows.scale[1],
        sign=-1,
        limits=(0, math.inf),
        tally=tallies.RMSE,
        kinds=_NUMBERS,
        in_units=True,
    ),
    "mae": Metric(
        "MAE",
        lambda rows: rows.errors.abs().mean().item() * rows.scale[1],
        sign=-1,
        limits=(0, math.inf),
        tally=tallies.MAE,
        kinds=_NUMBERS,
        in_units=True,
    ),
    USERS: Metric("score", _users_score, tally=tallies.USERS, kinds=()),
}


def metrics_of(kind: str, *, has_scorer: bool = False) -> list[str]:
    """Those that every epoch of such a problem is scored by."""
    return [
        name for name, metric in METRICS.items() if kind in metric.kinds or (name == USERS and has_scorer)
    ]
