"""Prune a trial when even a generous forecast leaves it under the front at its own final ε.

A trial is never compared with trials at larger budgets, so low ε is no handicap. Nor is a slow start: the
forecast is the better of the trial's own trend and what earlier trials still gained, which counts for more
the further behind it is; and a trial that has yet to move is left alone until half way. A gap that sampling
error could explain is no reason to prune.
"""

import math
from collections import deque
from itertools import takewhile

import numpy as np

from tuner.search.signal import Signal
from tuner.search.staircase import Staircase
from tuner.storage.history import Trial

_LEAST_COMPLETE = 3  # fewer complete trials say too little about what a trial can still gain
_CURVES_KEPT = 64  # only the latest, so that a forecast costs the same in a long sweep
_GRACE = 0.2  # no trial is pruned in this share of its epochs, nor before it has two to give a trend
_PLATEAU = 0.1  # a trial has yet to move until it covers this share of the way from its start to the front
_GENEROUS_QUANTILE = 0.75  # of the gains of earlier trials: pruning a winner costs more than running a loser
_CLEAR_GAP = 0.5  # in standard errors of one score; two on the same rows differ by less than that by luck
_CATCH_UP = 0.6  # a trial twice as far from the best score is expected to gain 2^0.6 times as much


class Forecaster:
    """Forecasts a trial's final score from its learning curve and those of complete trials."""

    def __init__(self, signal: Signal) -> None:
        self._curve = signal.curve
        self._curves: deque[list[float]] = deque(maxlen=_CURVES_KEPT)

    def learn(self, trial: Trial) -> None:
        if trial.status == "complete" and len(curve := self._curve(trial)) > 1:
            self._curves.append(curve)

    def should_prune(self, trial: Trial, front: Staircase, error: float) -> bool:
        curve, last_epoch = self._curve(trial), trial.last_epoch or trial.epochs
        prunable = max(2, _GRACE * last_epoch) <= len(curve) < last_epoch
        if not prunable or len(self._curves) < _LEAST_COMPLETE or trial.last_epsilon is None:
            return False
        goal = front.best(trial.last_epsilon) - _CLEAR_GAP * error
        tolerance = _PLATEAU * (goal - curve[0])
        plateau_epochs = len(list(takewhile(lambda score: abs(score - curve[0]) <= tolerance, curve)))
        if plateau_epochs == len(curve) and len(curve) < last_epoch / 2:
            return False
        recent_best = max(curve[-2:])  # one unlucky epoch is forgiven
        if recent_best + max(_trend_gain(curve, plateau_epochs, last_epoch), 0) >= goal:
            return False
        return recent_best + float(np.quantile(self._gains(curve, last_epoch), _GENEROUS_QUANTILE)) < goal

    def final(self, trial: Trial) -> float | None:
        """The score that the trial ended on, or would likely have."""
        curve = self._curve(trial)
        return curve[-1] + self.gain_to_come(trial) if curve else None

    def gain_to_come(self, trial: Trial) -> float:
        """What a trial that was pruned would likely still have gained."""
        curve = self._curve(trial)
        if trial.status == "complete" or not curve or not self._curves:
            return 0.0
        return float(np.median(self._gains(curve, trial.last_epoch or trial.epochs)))

    def _gains(self, curve: list[float], last: int) -> np.ndarray:
        """What each complete trial gained after this share of its epochs, scaled to this trial's lag."""
        then = np.array([other[max(round(len(curve) / last * len(other)), 1) - 1] for other in self._curves])
        finals = np.array([other[-1] for other in self._curves])
        best = max(finals.max(), then.max())
        lags = np.maximum([best - curve[-1], *(best - then)], max(float(np.mean(best - then)) / 4, 1e-9))
        return (finals - then) * (lags[0] / lags[1:]) ** _CATCH_UP


def _trend_gain(curve: list[float], plateau_epochs: int, last_epoch: int) -> float:
    """What a trial would gain by its last epoch, at the slope of the later half of its curve.

    Once they leave their first plateau, learning curves are close to straight in ln(epoch), or flatter.
    """
    epoch = len(curve)
    start = min(max(epoch // 2, plateau_epochs), epoch - 1)
    return (curve[-1] - curve[start - 1]) * math.log(last_epoch / epoch) / math.log(epoch / start)
