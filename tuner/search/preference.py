"""Which config a budget gets, when scores differ by less than their sampling error.

More budget means less noise, so it seldom does harm, and a cheaper config that leads by a little has most
likely been lucky. So spending more earns a config a bonus, which can make up for only so large a gap.
"""

import math
from collections.abc import Iterable
from typing import Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from tuner.search.staircase import Staircase
from tuner.storage.history import Row, Trial

# Both are in standard errors of one score. Two configs are scored on the same rows, so their difference
# has about half that error, and the best of many leads by more than its share.
BONUS = 3.0  # for spending e times as much
RELIABLE_LEAD = 1.5  # a config that trails a cheaper one by more is never chosen


def rounded_error(error: float | None) -> float:
    """The sweep's one standard error, from that of its best score. Steps of a quarter keep it steady.

    It is 0 for a ledger that has none, and then the best score wins.
    """
    return 1.25 ** round(math.log(error, 1.25)) if error and error > 0 else 0.0


def bonus(epsilons: ArrayLike, error: float) -> NDArray[np.float64]:
    return BONUS * error * np.log(np.maximum(epsilons, 1e-9))


class Choices:
    """The point that each budget gets, kept up to date as results come in."""

    def __init__(self, metric: str) -> None:
        self._metric = metric
        self._trials: dict[int, Trial] = {}
        self.front = Staircase()  # by score alone
        self._preferred = Staircase()  # by score and bonus
        self.error = 0.0

    @classmethod
    def of(cls, trials: Iterable[Trial], metric: str) -> Self:
        choices = cls(metric)
        choices._trials = {trial.number: trial for trial in trials}
        choices._rebuild()
        return choices

    def scored(self, trial: Trial, row: Row) -> None:
        self._trials[trial.number] = trial
        self.front.add(row.epsilon, row.score(self._metric), (trial.number, row.epoch))
        if self._error() == self.error:
            self._add(trial, row)
        else:
            self._rebuild()

    def ended(self, trial: Trial) -> None:
        if trial.status == "diverged" and (self.front.holds(trial) or self._preferred.holds(trial)):
            self._rebuild()

    def within(self, budget: float) -> tuple[int, int] | None:
        """The (trial, epoch) that a budget gets."""
        position = self._preferred.within(budget)
        if position is None:
            return None
        least = self.front.best(budget) - RELIABLE_LEAD * self.error
        sources = reversed(self._preferred.sources[: position + 1])
        return next(each for each in sources if (self._row(each).score(self._metric) or 0.0) >= least)

    def _row(self, source: tuple[int, int]) -> Row:
        return next(row for row in self._trials[source[0]].rows if row.epoch == source[1])

    def _error(self) -> float:
        return rounded_error(self._row(self.front.sources[-1]).standard_error) if self.front.sources else 0.0

    def _add(self, trial: Trial, row: Row) -> None:
        if row.epsilon is not None and (score := row.score(self._metric)) is not None:
            self._preferred.add(
                row.epsilon, score + float(bonus(row.epsilon, self.error)), (trial.number, row.epoch)
            )

    def _rebuild(self) -> None:
        self.front, self._preferred = Staircase.of(self._trials.values(), self._metric), Staircase()
        self.error = self._error()
        for trial in self._trials.values():
            for row in trial.rows if trial.status != "diverged" else ():
                self._add(trial, row)
