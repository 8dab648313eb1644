"""How far a score on held-out rows is likely to be from the score on all such rows: its standard error."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import TYPE_CHECKING

from trainables.problems.predictions import Predictions

if TYPE_CHECKING:
    from torch import Tensor

_GROUPS = 20


def of_accuracy(rows: Predictions) -> float:
    return math.sqrt(_variance_of_share(rows.correct.sum(), (~rows.correct).sum()))


def of_balanced_accuracy(rows: Predictions) -> float:
    hits, misses = rows.count_by_class(rows.correct), rows.count_by_class(~rows.correct)
    held = hits + misses > 0
    return math.sqrt(_variance_of_share(hits[held], misses[held]).sum()) / int(held.sum())


def of_loss(rows: Predictions) -> float:
    losses = rows.losses
    return float(losses.std()) / math.sqrt(len(losses)) if len(losses) > 1 else math.nan


def by_jackknife(score: Callable[[Predictions], float], rows: Predictions) -> float:
    """For any metric: from how its score moves when each of some groups of rows is left out."""
    import torch

    groups = min(_GROUPS, len(rows.targets))
    if groups < 2:
        return math.nan
    group = torch.arange(len(rows.targets)) % groups
    scores = [score(rows.subset(group != left_out)) for left_out in range(groups)]
    return float(torch.tensor(scores, dtype=torch.float64).std(correction=0)) * math.sqrt(groups - 1)


def _variance_of_share(hits: Tensor, misses: Tensor) -> Tensor:
    """With two hits and two misses added (Agresti and Coull), so that a perfect score is not certain."""
    count = (hits + misses).double() + 4
    share = (hits + 2) / count
    return share * (1 - share) / count
