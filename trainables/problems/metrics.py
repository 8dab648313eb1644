"""Every metric. To add one, write its function and give it a row in `METRICS`."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING

from trainables.problems import sampling_error, tallies
from trainables.problems.classification import Predictions

if TYPE_CHECKING:
    from torch import Tensor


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

    scores, targets = rows.log_probabilities.numpy(), rows.targets.numpy()
    if np.isnan(scores).any() or len(labels := np.unique(targets)) < 2:
        return math.nan
    areas = []
    for label in labels:
        positive, negative = (
            np.sort(scores[targets == label, label]),
            np.sort(scores[targets != label, label]),
        )
        # The share of (positive, negative) pairs in the right order, with ties as halves.
        below = negative.searchsorted(positive, "left") + negative.searchsorted(positive, "right")
        areas.append(below.mean() / 2 / len(negative))
    return float(np.mean(areas))


def _cross_entropy(rows: Predictions) -> float:
    from torch.nn.functional import nll_loss

    return nll_loss(rows.log_probabilities, rows.targets).item()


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
    "auc": Metric("AUC", _auc, aliases=("roc_auc", "auroc"), limits=(0, 1), tally=tallies.AUC),
    "loss": Metric(
        "loss",
        _cross_entropy,
        sign=-1,
        limits=(0, math.inf),
        tally=tallies.LOSS,
        error=sampling_error.of_cross_entropy,
    ),
}
