"""How sure a score is, and whether one score is clearly better than another.

A 95% interval reaches 1.96 standard errors each way. The error is that of sampling the validation rows,
together with the spread over seeds where reruns have measured it. But the best of m trials was picked for
being lucky (the winner's curse), so on its worse side the interval must hold for all m at once (Bonferroni):
it reaches 2.8 errors for 10 trials, and 3.5 for 100.
"""

import math
from copy import copy
from dataclasses import dataclass
from statistics import NormalDist
from typing import Self
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd

from dashboards.view import Metric, View

_TAIL = 0.025
_CONTENDING = 3  # A trial within this many errors of the best could have been the best, with other luck.


@dataclass(frozen=True)
class Estimate:
    """A score and its 95% interval, whose ends are NaN if the ledger has no standard error."""

    score: float
    low: float
    high: float

    @property
    def has_interval(self) -> bool:
        return not math.isnan(self.low)


def errors_for(chances: int = 1) -> float:
    """How many standard errors an interval reaches, on the worse side of the best of so many scores."""
    return NormalDist().inv_cdf(1 - _TAIL / max(chances, 1))


def clearly_better(view: View, one: Estimate, other: Estimate) -> bool:
    """Whether the interval of the difference excludes 0 (Newcombe's method). False if either has none.

    The errors count as independent. Scores on the same rows tend to err together, so this is cautious.
    static/answer.js has the same rule.
    """
    higher, lower = (one, other) if view.metric.sign > 0 else (other, one)
    return higher.score - lower.score > math.hypot(higher.score - higher.low, lower.high - lower.score)


def is_a_guess(view: View, estimate: Estimate) -> bool:
    """Whether a score fails to beat guessing clearly. False for an old sweep, which cannot tell."""
    guess = view.validation.baseline
    if guess is None or not estimate.has_interval:
        return False
    return not clearly_better(view, estimate, Estimate(guess, guess, guess))


class Estimator:
    """Gives the intervals of results that were picked from a sweep's points. Get it from `estimator_of`."""

    def __init__(self, view: View) -> None:
        self._metric, self._rows_per_person = view.metric, view.validation.rows_per_person
        self._searched, column = _Candidates(view.metric, view.points), view.metric.column
        reruns = view.repeats[view.repeats["status"] != "diverged"]
        self._reruns = reruns.groupby(["repeat_of", "epoch"]).agg(
            epsilon=("epsilon", "max"),
            score=(column, "mean"),
            seed_variance=(column, "var"),
            standard_error=("standard_error", "mean"),
            runs=(column, "count"),
        )
        means = self._reruns.reset_index().rename(columns={"repeat_of": "trial", "score": column})
        self._confirmed = _Candidates(view.metric, means)
        # Early epochs vary far more than those that are worth having, so only the offers count.
        offered = self._reruns.index.isin(pd.MultiIndex.from_frame(view.offers[["trial", "epoch"]]))
        variances = self._reruns.loc[offered, "seed_variance"].dropna()
        self._seed_variance = float(variances.median()) if len(variances) else 0.0

    def among(self, points: pd.DataFrame) -> Self:
        """For results that were picked from only some of the points."""
        narrowed = copy(self)
        narrowed._searched = _Candidates(self._metric, points)
        return narrowed

    def single(self, row: pd.Series) -> Estimate:
        """Of one run's score, as the best within its ε."""
        error = math.sqrt(self._sampling_variance(row["standard_error"]) + self._seed_variance)
        return self._estimate(float(row[self._metric.column]), error, row["epsilon"], self._searched)

    def expected(self, row: pd.Series) -> Estimate:
        """Of a config: from its fresh seeds if it was rerun, and otherwise from its one run."""
        if (place := (row["trial"], row["epoch"])) not in self._reruns.index:
            return self.single(row)
        reruns = self._reruns.loc[place].to_dict()
        seeds = reruns["seed_variance"] / reruns["runs"] if reruns["runs"] > 1 else self._seed_variance
        error = math.sqrt(self._sampling_variance(reruns["standard_error"]) + seeds)
        return self._estimate(reruns["score"], error, row["epsilon"], self._confirmed)

    def _sampling_variance(self, standard_error: float) -> float:
        return standard_error**2 * self._rows_per_person

    def _estimate(self, score: float, error: float, epsilon: float, among: "_Candidates") -> Estimate:
        if math.isnan(error):
            return Estimate(score, math.nan, math.nan)
        metric = self._metric
        chances = among.trials_reaching(metric.sign * score - _CONTENDING * error, epsilon)
        worse = score - metric.sign * errors_for(chances) * error
        better = score + metric.sign * errors_for() * error
        least, most = metric.limits
        return Estimate(score, max(min(worse, better), least), min(max(worse, better), most))


class _Candidates:
    """The results that a score was picked from, sorted so that the best of a large sweep are found fast."""

    def __init__(self, metric: Metric, points: pd.DataFrame) -> None:
        costs = -metric.sign * points[metric.column].to_numpy(dtype=float)
        order = np.argsort(costs)
        self._costs = costs[order]
        self._epsilons = points["epsilon"].to_numpy(dtype=float)[order]
        self._trials = points["trial"].to_numpy(dtype=int)[order]

    def trials_reaching(self, signed_score: float, epsilon: float) -> int:
        count = np.searchsorted(self._costs, -signed_score, side="right")
        trials = self._trials[:count][self._epsilons[:count] <= epsilon]
        return int(np.count_nonzero(np.bincount(trials)))


# Most panels need these, and each sorts the points. They are forgotten with their view.
_ESTIMATORS: WeakKeyDictionary[View, dict[str | None, Estimator]] = WeakKeyDictionary()


def estimator_of(view: View, method: str | None = None) -> Estimator:
    """For the best results of a whole sweep, or of one of its private methods."""
    if view not in _ESTIMATORS:
        whole = Estimator(view)
        _ESTIMATORS[view] = {
            None: whole,
            **{name: whole.among(own) for name, own in view.method_points.items()},
        }
    return _ESTIMATORS[view][method]


def sampling_reach(view: View, rows: pd.DataFrame) -> pd.Series:
    """Half the width of each row's 95% interval from the validation rows alone, for scores not picked."""
    return errors_for() * math.sqrt(view.validation.rows_per_person) * rows["standard_error"]


def has_errors(view: View) -> bool:
    """False for a ledger from before standard errors were recorded, unless they could be recovered."""
    return bool(view.points["standard_error"].notna().any())


def has_signal(view: View) -> bool:
    """False if every config on offer is a guess, since the rest of such a sweep is noise too."""
    estimator = estimator_of(view)
    offers = view.offers[::-1].iterrows()
    return not all(is_a_guess(view, estimator.expected(offer)) for _, offer in offers)
