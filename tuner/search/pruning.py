"""When to give up on a trial: when even a generous forecast leaves it under the front at its own final ε.

A trial is never compared with trials at larger budgets, so low ε is no handicap; and its forecast is the
better of what earlier trials still gained and what its own slope promises, so a slow start is none either.
"""

import math
from collections import deque

import numpy as np

from tuner.history import Trial
from tuner.search.staircase import Staircase

_LEAST_COMPLETE = 3
_GRACE = 0.2  # of a trial's epochs, and at least two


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
        if trial.last_epsilon is None or any(number == trial.number for number, _ in front.sources[-1:]):
            return False
        half = len(curve) // 2
        # Learning curves are close to straight in ln(epoch), or flatter.
        slope = (curve[-1] - curve[half - 1]) / math.log(len(curve) / half)
        gain = max(
            slope * math.log(last / len(curve)), float(np.quantile(self._gains(len(curve) / last), 0.75)), 0
        )
        return max(curve[-2:]) + gain < front.best(trial.last_epsilon)

    def final(self, trial: Trial) -> float | None:
        """The score that the trial ended on, or would likely have."""
        curve = self._curve(trial)
        if not curve:
            return None
        if trial.status == "complete" or not self._curves:
            return curve[-1]
        return curve[-1] + float(np.median(self._gains(len(curve) / (trial.last_epoch or trial.epochs))))

    def _gains(self, progress: float) -> list[float]:
        """What each complete trial gained after this share of its epochs."""
        return [curve[-1] - curve[max(round(progress * len(curve)), 1) - 1] for curve in self._curves]

    def _curve(self, trial: Trial) -> list[float]:
        return [score for row in trial.rows if (score := row.score(self._metric)) is not None]
