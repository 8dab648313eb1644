"""Each metric as counts that can take noise, and as a score from those counts. `fit` scores this way.

The guarantee rests on `Tally.count`: adding a row may move the counts by a length of at most 1, and what it
adds may depend on no other row.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import TYPE_CHECKING

from trainables.problems.predictions import Predictions

if TYPE_CHECKING:
    from numpy import ndarray
    from torch import Tensor

MOST_LOSS = 5.0  # a row's loss counts as at most this,
MOST_ERROR = 4.0  # and its error as at most this many standard deviations of the target
_FINE = 100.0
# AUC is read from how each class's rows fall between these log odds.
LOG_ODDS = (-8.0, -6.0, -4.5, -3.4, -2.5, -1.7, -1.0, -0.3, 0.5, 1.3, 2.3, 3.5, 5.5)


@dataclass(frozen=True)
class Tally:
    count: Callable[[Predictions], Tensor]
    score: Callable[[ndarray], float]  # the counts may be negative
    # The score of ignoring the inputs, from each class's share, if that tells it. Only classes have shares.
    guess: Callable[[list[float]], float | None] = lambda shares: None
    fineness: float = (
        1.0  # Where most rows add far less than 1, the counts need this much more of the budget.
    )


def _share(part: float, rest: float) -> float:
    return min(max(float(part / max(part + rest, 1)), 0.0), 1.0)


def _right_and_wrong(rows: Predictions) -> Tensor:
    return (~rows.correct).long().bincount(minlength=2)


def _right_and_wrong_by_class(rows: Predictions) -> Tensor:
    return (2 * rows.targets + ~rows.correct).bincount(minlength=2 * rows.logits.shape[1]).view(-1, 2)


def _sum_and_rest(shares: Tensor) -> Tensor:
    """Each row splits 1 between the two counts. A value that is not a number counts as the largest."""
    shares = shares.nan_to_num(1).clamp(0, 1)
    return shares.new_tensor([shares.sum(), (1 - shares).sum()])


def _by_question(bins: Tensor, count: int, truth: Tensor) -> Tensor:
    """For each question, a histogram of the rows whose answer is no, and one of those whose answer is yes."""
    import torch

    places = (bins + count * truth).T
    pairs = [each.bincount(minlength=2 * count).view(2, count) for each in places]
    return torch.stack(pairs).double() / math.sqrt(len(pairs))


def _log_odds(rows: Predictions) -> Tensor:
    import torch

    chances, _, truth = rows.questions
    edges = chances.new_tensor(LOG_ODDS).sigmoid()
    return _by_question(torch.bucketize(chances.contiguous(), edges), len(LOG_ODDS) + 1, truth)


def _f1(counts: ndarray) -> float:
    hits, wrong = counts[:, 1, 1], counts[:, 0, 1] + counts[:, 1, 0]
    return sum(_share(2 * hit, miss) for hit, miss in zip(hits, wrong, strict=True)) / len(counts)


def _average_precision(counts: ndarray) -> float:
    """Each bin's positive rows get the precision half way through that bin."""
    others, own = counts[:, 0, ::-1].clip(0), counts[:, 1, ::-1].clip(0)
    found, passed = own.cumsum(axis=1) - own / 2, others.cumsum(axis=1) - others / 2
    return float(((own * found / (found + passed).clip(1e-9)).sum(axis=1) / own.sum(axis=1).clip(1)).mean())


def _loss_and_rest(rows: Predictions) -> Tensor:
    return _sum_and_rest(rows.losses / MOST_LOSS)


def _squares(rows: Predictions) -> Tensor:
    """The squared errors and the squared targets. Each row adds at most 1/√2 to each sum."""
    squares = (rows.errors.square(), rows.targets.double().square())
    return rows.errors.new_tensor([_sum_and_rest(each / MOST_ERROR**2)[0] for each in squares]) / math.sqrt(2)


def _users_shares(rows: Predictions) -> Tensor:
    """The user's metric of each row by itself. A row on which it fails scores 0."""
    import torch

    if rows.kind == "custom":
        return _sum_and_rest(rows.logits[:, 1].double().nan_to_num(0))
    assert rows.scorer is not None
    scores = torch.zeros(len(rows.targets), dtype=torch.float64)
    outputs, targets = rows.in_own_units
    for row in range(len(scores)):
        with suppress(Exception):
            scores[row] = float(rows.scorer(outputs[row, None].clone(), targets[row, None].clone()))
    return _sum_and_rest(scores.nan_to_num(0))


def _area(counts: ndarray) -> float:
    """The share of pairs in the right order, with those in one bin as halves."""
    others, own = counts[:, 0], counts[:, 1]
    ordered = (own * (others.cumsum(axis=1) - others / 2)).sum(axis=1)
    pairs = own.sum(axis=1).clip(1) * others.sum(axis=1).clip(1)
    return float((ordered / pairs).clip(0, 1).mean())


ACCURACY = Tally(_right_and_wrong, lambda counts: _share(*counts), lambda shares: max(shares, default=None))
BALANCED_ACCURACY = Tally(
    _right_and_wrong_by_class,
    lambda counts: sum(_share(*pair) for pair in counts) / len(counts),
    lambda shares: 1 / len(shares),
)
AUC = Tally(_log_odds, _area, lambda shares: 0.5)
LOSS = Tally(
    _loss_and_rest,
    lambda counts: MOST_LOSS * _share(*counts),
    lambda shares: -sum(share * math.log(share) for share in shares if share) if shares else None,
)
F1 = Tally(lambda rows: _by_question(rows.questions.said.long(), 2, rows.questions.truth), _f1)
AVERAGE_PRECISION = Tally(_log_odds, _average_precision)
R2 = Tally(_squares, lambda counts: float(1 - max(counts[0], 0) / max(counts[1], 1)), lambda _: 0.0, _FINE)
RMSE = Tally(
    lambda rows: _sum_and_rest(rows.errors.square() / MOST_ERROR**2),
    lambda counts: MOST_ERROR * math.sqrt(_share(*counts)),
    fineness=_FINE,
)
MAE = Tally(
    lambda rows: _sum_and_rest(rows.errors.abs() / MOST_ERROR),
    lambda counts: MOST_ERROR * _share(*counts),
    fineness=_FINE,
)
USERS = Tally(_users_shares, lambda counts: _share(*counts))
