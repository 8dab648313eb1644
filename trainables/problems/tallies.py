"""Each metric as counts that can take noise, and as a score from those counts. `fit` scores this way.

The guarantee rests on `Tally.count`: adding a row may move the counts by a length of at most 1, and what it
adds may depend on no other row.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING

from trainables.problems.classification import Predictions

if TYPE_CHECKING:
    from numpy import ndarray
    from torch import Tensor

MOST_LOSS = 5.0  # a row's loss counts as at most this
# AUC is read from how each class's rows fall between these log odds.
LOG_ODDS = (-8.0, -6.0, -4.5, -3.4, -2.5, -1.7, -1.0, -0.3, 0.5, 1.3, 2.3, 3.5, 5.5)


@dataclass(frozen=True)
class Tally:
    count: Callable[[Predictions], Tensor]
    score: Callable[[ndarray], float]  # the counts may be negative
    guess: Callable[[list[float]], float]  # the score of ignoring the inputs, from each class's share


def _share(part: float, rest: float) -> float:
    return min(max(float(part / max(part + rest, 1)), 0.0), 1.0)


def _right_and_wrong(rows: Predictions) -> Tensor:
    return (~rows.correct).long().bincount(minlength=2)


def _right_and_wrong_by_class(rows: Predictions) -> Tensor:
    return (2 * rows.targets + ~rows.correct).bincount(minlength=2 * rows.logits.shape[1]).view(-1, 2)


def _own_log_probabilities(rows: Predictions) -> Tensor:
    """Unlike `Predictions.log_probabilities`, a row that is not finite spoils no other."""
    return rows.logits.double().nan_to_num(0, 1e30, -1e30).log_softmax(dim=1)


def _loss_and_rest(rows: Predictions) -> Tensor:
    """Each row splits 1 between the two counts, by its loss."""
    losses = -_own_log_probabilities(rows).gather(1, rows.targets[:, None])
    shares = (losses / MOST_LOSS).clamp(0, 1)
    return shares.new_tensor([shares.sum(), (1 - shares).sum()])


def _log_odds_by_class(rows: Predictions) -> Tensor:
    """For each class against the rest, two histograms of its log odds. Two classes need just one pair."""
    import torch

    chances = _own_log_probabilities(rows).exp()
    labels = [1] if chances.shape[1] == 2 else range(chances.shape[1])
    edges, bins = chances.new_tensor(LOG_ODDS).sigmoid(), len(LOG_ODDS) + 1
    pairs = [
        (torch.bucketize(chances[:, label].contiguous(), edges) + bins * (rows.targets == label))
        .bincount(minlength=2 * bins)
        .view(2, bins)
        for label in labels
    ]
    return torch.stack(pairs).double() / math.sqrt(len(pairs))


def _area(counts: ndarray) -> float:
    """The share of pairs in the right order, with those in one bin as halves."""
    others, own = counts[:, 0], counts[:, 1]
    ordered = (own * (others.cumsum(axis=1) - others / 2)).sum(axis=1)
    pairs = own.sum(axis=1).clip(1) * others.sum(axis=1).clip(1)
    return float((ordered / pairs).clip(0, 1).mean())


ACCURACY = Tally(_right_and_wrong, lambda counts: _share(*counts), max)
BALANCED_ACCURACY = Tally(
    _right_and_wrong_by_class,
    lambda counts: sum(_share(*pair) for pair in counts) / len(counts),
    lambda shares: 1 / len(shares),
)
AUC = Tally(_log_odds_by_class, _area, lambda shares: 0.5)
LOSS = Tally(
    _loss_and_rest,
    lambda counts: MOST_LOSS * _share(*counts),
    lambda shares: -sum(share * math.log(share) for share in shares if share),
)
