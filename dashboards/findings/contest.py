"""Whether one group of trials, such as a method's, clearly beats another within a budget.

Luck comes in two kinds, and a lead must survive both:

1. The validation rows and the seed. The best score must be clearly better than the other group's best.
2. The settings that each group happened to draw, of which a larger group draws more. So the lead must also
   show from trial to trial, by their ranks or by their means: among the trials near that budget, or over the
   whole sweep at equal ε. A search gives a poor method so few trials that only the whole sweep can tell.
"""

import math
from functools import cached_property

import numpy as np
import pandas as pd
from scipy.special import stdtr

from dashboards.findings.estimates import clearly_better, estimator_of
from dashboards.view import View

_LEVEL = 0.01  # of each test of trials. A page makes several, so this is stricter than the usual 0.05.
_FEWEST_FOR_MEANS = 3
# A trial that spent less than this share of a budget says little about what the budget can buy.
_NEAR = 0.25
# A group may spend this many times what its rival did. Beyond that, the lead could be the extra ε's.
_SLACK = 1.25


class Group:
    """Some trials' rows of `View.points`."""

    def __init__(self, view: View, points: pd.DataFrame) -> None:
        self._view, self._estimator = view, estimator_of(view).among(points)
        signed = view.metric.sign * points[view.metric.column]
        needed = points[["trial", "epsilon", "standard_error", view.metric.column]]
        self._points = needed.assign(signed=signed).sort_values("epsilon")

    def was_tried_at(self, budget: float) -> bool:
        """Whether it has a result that spent nearly this budget, or more."""
        return not self._between(budget * _NEAR, math.inf).empty

    def beats(self, rival: "Group", budget: float) -> bool:
        if not rival.was_tried_at(budget):
            return False
        least = budget * _NEAR
        # A rival with results only beyond the budget must be beaten even with those.
        their_budget = math.inf if rival._between(least, budget).empty else budget
        theirs = rival._between(least, their_budget)
        ours = self._between(least, min(budget, theirs["epsilon"].iloc[-1] * _SLACK))
        if ours.empty:
            return False
        our_best = self._estimator.single(_best(ours))
        their_best = rival._estimator.single(_best(rival._between(-math.inf, their_budget)))
        if not clearly_better(self._view, our_best, their_best):
            return False
        scores = [rows.groupby("trial")["signed"].max().to_numpy() for rows in (ours, theirs)]
        return _leads_by_trial(*scores) or _leads_by_trial(self._against_front, rival._against_front)

    @cached_property
    def _against_front(self) -> np.ndarray:
        """For each trial, its best score less the front's at the same ε.

        Below the budgets of interest any first epoch can be the front, so there the least budget's counts.
        """
        view, points = self._view, self._points
        steps = np.searchsorted(
            view.front["epsilon"], points["epsilon"].clip(lower=view.span[0]), side="right"
        )
        attainable = view.metric.sign * view.front[view.metric.column].to_numpy()[steps - 1]
        return (points["signed"] - attainable).groupby(points["trial"]).max().to_numpy()

    def _between(self, least: float, most: float) -> pd.DataFrame:
        start, end = np.searchsorted(self._points["epsilon"], [least, most], side="right")
        return self._points.iloc[start:end]


def _best(rows: pd.DataFrame) -> pd.Series:
    return rows.iloc[int(rows["signed"].argmax())]


def _leads_by_trial(ours: np.ndarray, theirs: np.ndarray) -> bool:
    return min(_chance_by_rank(ours, theirs), _chance_by_mean(ours, theirs)) <= _LEVEL


def _chance_by_rank(ours: np.ndarray, theirs: np.ndarray) -> float:
    """If the groups were alike, the chance that ours would take as many of the first places as it has."""
    places = np.arange((ours > theirs.max()).sum())
    return float(np.prod((len(ours) - places) / (len(ours) + len(theirs) - places)))


def _chance_by_mean(ours: np.ndarray, theirs: np.ndarray) -> float:
    """Student's one-sided test, which can tell from a few trials that agree.

    A few trials can agree by chance, so both groups are given the larger of their spreads.
    """
    if min(len(ours), len(theirs)) < _FEWEST_FOR_MEANS:
        return 1.0
    spread = max(ours.std(ddof=1), theirs.std(ddof=1), 1e-12)
    lead = (ours.mean() - theirs.mean()) / (spread * math.sqrt(1 / len(ours) + 1 / len(theirs)))
    return float(stdtr(len(ours) + len(theirs) - 2, -lead))
