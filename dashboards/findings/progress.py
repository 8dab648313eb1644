"""How the front grew as compute was spent."""

import math

import moocore
import numpy as np
import pandas as pd

from dashboards.view import View

_MOST_STEPS = 200


def front_by(view: View, reference: View) -> pd.DataFrame:
    """One sweep's front by the metric of the `reference` sweep."""
    if view.metric == reference.metric:
        return view.front
    points = view.points.dropna(subset=reference.metric.column)
    if points.empty:
        return points
    return points[moocore.is_nondominated(_costs(points, reference))].sort_values("epsilon")


def progress(view: View, reference: View) -> pd.DataFrame:
    """After each trial, in the order they ended: `seconds` of training, `front_score` and `hypervolume`.

    The front score is the best score within a budget, averaged over the reference's budgets that
    the sweep ever meets; it is null until it has met them all. The hypervolume is the area that the front
    dominates, up to the largest of those budgets and down to a score of 0 (for loss, that of guessing),
    divided by that budget.
    """
    points = view.points.dropna(subset=reference.metric.column)
    if points.empty:
        return pd.DataFrame(columns=["seconds", "front_score", "hypervolume"], dtype=float)
    trials = view.trials[view.trials["repeat_of"].isna()].sort_values("ended", kind="stable")
    spent = trials["seconds"].cumsum().to_numpy()
    turns = pd.Index(trials["trial"]).get_indexer(pd.Index(points["trial"]))
    order = np.argsort(turns, kind="stable")
    costs, turns = _costs(points, reference)[order], turns[order]
    budgets = reference.grid[reference.grid >= costs[:, 0].min()]
    guessing_loss = math.log(max(reference.classes, 2))
    if not reference.classes:
        guessing_loss = reference.validation.baseline or float(
            reference.points[reference.metric.column].max()
        )
    corner = [reference.span[1], guessing_loss if reference.metric.sign < 0 else 0.0]

    steps, front, taken = [], costs[:0], 0
    for turn in _turns_shown(len(trials)):
        until = int(np.searchsorted(turns, turn, side="right"))
        if not until:
            continue
        front, taken = moocore.filter_dominated(np.concatenate([front, costs[taken:until]])), until
        front = front[np.argsort(front[:, 0])]
        best = np.append(np.nan, front[:, 1])[np.searchsorted(front[:, 0], budgets, side="right")]
        score = -reference.metric.sign * best.mean() if len(budgets) else np.nan
        steps.append((spent[turn], score, moocore.hypervolume(front, ref=corner) / corner[0]))
    return pd.DataFrame(steps, columns=["seconds", "front_score", "hypervolume"])


def _costs(points: pd.DataFrame, reference: View) -> np.ndarray:
    """Two columns in which less is better."""
    return np.column_stack([points["epsilon"], -reference.metric.sign * points[reference.metric.column]])


def _turns_shown(trials: int) -> np.ndarray:
    """Of many trials, more of the early ones, when the front moves most."""
    if trials <= _MOST_STEPS:
        return np.arange(trials)
    return np.unique(np.geomspace(1, trials, _MOST_STEPS).round().astype(int)) - 1
