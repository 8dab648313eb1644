"""How the front grew as compute was spent."""

import math

import moocore
import numpy as np
import pandas as pd

from dashboards.view import View

_MOST_STEPS = 200


def front_by(view: View, judge: View) -> pd.DataFrame:
    """One sweep's front by the metric of another."""
    if view.metric == judge.metric:
        return view.front
    points = view.points.dropna(subset=judge.metric.column)
    if points.empty:
        return points
    return points[moocore.is_nondominated(_costs(points, judge))].sort_values("epsilon")


def progress(view: View, judge: View) -> pd.DataFrame:
    """After each trial, in the order they ended: `seconds` of training, `front_score` and `hypervolume`.

    The front score is the best score within a budget, averaged over the judge's budgets of interest that
    the sweep ever meets; it is null until it has met them all. The hypervolume is the area that the front
    dominates, up to the largest of those budgets and down to a score of 0 (for loss, that of guessing),
    divided by that budget.
    """
    points = view.points.dropna(subset=judge.metric.column)
    if points.empty:
        return pd.DataFrame(columns=["seconds", "front_score", "hypervolume"], dtype=float)
    trials = view.trials[view.trials["repeat_of"].isna()].sort_values("ended", kind="stable")
    spent = trials["seconds"].cumsum().to_numpy()
    turns = pd.Index(trials["trial"]).get_indexer(pd.Index(points["trial"]))
    order = np.argsort(turns, kind="stable")
    costs, turns = _costs(points, judge)[order], turns[order]
    budgets = judge.grid[judge.grid >= costs[:, 0].min()]
    corner = [judge.span[1], math.log(max(judge.classes, 2)) if judge.metric.sign < 0 else 0.0]

    steps, front, taken = [], costs[:0], 0
    for turn in _turns_shown(len(trials)):
        until = int(np.searchsorted(turns, turn, side="right"))
        if not until:
            continue
        front, taken = moocore.filter_dominated(np.concatenate([front, costs[taken:until]])), until
        front = front[np.argsort(front[:, 0])]
        best = np.append(np.nan, front[:, 1])[np.searchsorted(front[:, 0], budgets, side="right")]
        score = -judge.metric.sign * best.mean() if len(budgets) else np.nan
        steps.append((spent[turn], score, moocore.hypervolume(front, ref=corner) / corner[0]))
    return pd.DataFrame(steps, columns=["seconds", "front_score", "hypervolume"])


def _costs(points: pd.DataFrame, judge: View) -> np.ndarray:
    """Two columns in which less is better."""
    return np.column_stack([points["epsilon"], -judge.metric.sign * points[judge.metric.column]])


def _turns_shown(trials: int) -> np.ndarray:
    """Of many trials, more of the early ones, when the front moves most."""
    if trials <= _MOST_STEPS:
        return np.arange(trials)
    return np.unique(np.geomspace(1, trials, _MOST_STEPS).round().astype(int)) - 1
