"""When to give up on a trial: when even a generous forecast leaves it under the front at its own final ε.

A trial is never compared with trials at larger budgets, so low ε is no handicap. Nor is a slow start: the
forecast is the better of what the trial's own slope promises and what earlier trials still gained, which
counts for more the further behind it is; and a trial that has yet to move is left alone until half way.
"""

import math
from collections import deque
from itertools import takewhile

import numpy as np

from tuner.search.staircase import Staircase
from tuner.storage.history import Trial

_LEAST_COMPLETE = 3
_GRACE = 0.2  # of a trial's epochs, and at least two
_UNMOVED = 0.1  # of the distance from its first score to the front
_CATCH_UP = 0.6  # a trial twice as far from the best score is expected to gain 2^0.6 times as much


class Forecaster:
    def __init__(self, metric: str) -> None:
        self._metric = metric
        self._curves: deque[list[float]] = deque(maxlen=64)

    def learn(self, trial: Trial) -> None:
        if trial.status == "complete" and len(curve := self._curve(trial)) > 1:
            self._curves.append(curve)

    def hopeless(self, trial: Trial, front: Staircase) -> bool:
        curve, last = self._curve(trial), trial.last_epoch or trial.epochs
        if len(self._curves) < _LEAST_COMPLETE or not max(2, _GRACE * last) <= len(curve) < last:
            return False
        if trial.last_epsilon is None:
            return False
        goal = front.best(trial.last_epsilon)
        still = sum(
            takewhile(bool, (abs(score - curve[0]) <= _UNMOVED * (goal - curve[0]) for score in curve))
        )
        if still == len(curve) and 2 * len(curve) < last:
            return False
        # Once they move, learning curves are close to straight in ln(epoch), or flatter.
        since = min(max(len(curve) // 2, still), len(curve) - 1)
        promised = (curve[-1] - curve[since - 1]) * math.log(last / len(curve)) / math.log(len(curve) / since)
        if max(curve[-2:]) + max(promised, 0) >= goal:
            return False
        return max(curve[-2:]) + float(np.quantile(self._gains(curve, last), 0.75)) < goal

    def final(self, trial: Trial) -> float | None:
        """The score that the trial ended on, or would likely have."""
        curve = self._curve(trial)
        if not curve:
            return None
        if trial.status == "complete" or not self._curves:
            return curve[-1]
        return curve[-1] + float(np.median(self._gains(curve, trial.last_epoch or trial.epochs)))

    def _gains(self, curve: list[float], last: int) -> np.ndarray:
        """What each complete trial gained after this share of its epochs, scaled to this trial's lag."""
        then = np.array([other[max(round(len(curve) / last * len(other)), 1) - 1] for other in self._curves])
        finals = np.array([other[-1] for other in self._curves])
        best = max(finals.max(), then.max())
        lags = np.maximum([best - curve[-1], *(best - then)], max(float(np.mean(best - then)) / 4, 1e-9))
        return (finals - then) * (lags[0] / lags[1:]) ** _CATCH_UP

    def _curve(self, trial: Trial) -> list[float]:
        return [score for row in trial.rows if (score := row.score(self._metric)) is not None]
