"""Settings whose best values lie at an end of what was searched, so that better ones may lie beyond."""

from dataclasses import dataclass

import numpy as np

from dashboards.findings.contest import Group
from dashboards.findings.estimates import has_signal
from dashboards.view import Setting, View

_FEWEST_TRIALS = 8
_MARGIN = 0.1  # of a range, on its own scale
_AWAY = 1 / 3  # The trials at an end must beat those further from it than this. Nearer ones score much alike.
_MAJORITY = 0.6  # of the budgets of interest


@dataclass(frozen=True)
class Edge:
    setting: str
    upper: bool
    end: float
    share: float  # of the budgets, whose best config lies at this end


def edges(view: View) -> list[Edge]:
    if len(view.finals) < _FEWEST_TRIALS or not has_signal(view):
        return []
    steps = np.searchsorted(view.front["epsilon"], view.grid, side="right") - 1
    winners = view.front.iloc[steps[steps >= 0]]
    found = []
    for setting in view.settings:
        # σ moves along the front, and of two listed values each is an end.
        if setting.ends is None or setting.name == "sigma" or setting.listed == 2 or winners.empty:
            continue
        places = _places(setting, winners[setting.name].to_numpy(dtype=float, na_value=np.nan))
        margin = 1e-9 if setting.listed else _MARGIN
        for upper, near in ((False, places <= margin), (True, places >= 1 - margin)):
            suspected = setting.open_ends[upper] and near.mean() >= _MAJORITY
            if suspected and _is_clearly_better(view, setting, upper, margin):
                found.append(Edge(setting.name, upper, setting.ends[upper], float(near.mean())))
    return found


def _is_clearly_better(view: View, setting: Setting, upper: bool, margin: float) -> bool:
    """Whether, at some budget, the trials at this end clearly beat those away from it."""
    places = _places(setting, view.finals[setting.name].to_numpy(dtype=float, na_value=np.nan))
    distances = 1 - places if upper else places
    at_end, away = (
        Group(view, view.points[view.points["trial"].isin(view.finals.loc[chosen, "trial"])])
        for chosen in (distances <= margin, distances > (margin if setting.listed else _AWAY))
    )
    return any(at_end.beats(away, budget) for budget in view.budgets)


def _places(setting: Setting, values: np.ndarray) -> np.ndarray:
    scale = np.log if setting.log else np.asarray
    low, high = scale(np.array(setting.ends))
    return (scale(values) - low) / (high - low)
