"""Settings whose best values lie at an end of what was searched, so that better ones may lie beyond."""

from dataclasses import dataclass

import numpy as np

from dashboards.view import Setting, View

_FEWEST_TRIALS = 8
_MARGIN = 0.1  # of a range, on its own scale
_MAJORITY = 0.6  # of the budgets of interest


@dataclass(frozen=True)
class Edge:
    setting: str
    upper: bool
    end: float
    share: float  # of the budgets, whose best config lies at this end


def edges(view: View) -> list[Edge]:
    if len(view.finals) < _FEWEST_TRIALS:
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
            if setting.open_ends[upper] and near.mean() >= _MAJORITY:
                found.append(Edge(setting.name, upper, setting.ends[upper], float(near.mean())))
    return found


def _places(setting: Setting, values: np.ndarray) -> np.ndarray:
    scale = np.log if setting.log else np.asarray
    low, high = scale(np.array(setting.ends))
    return (scale(values) - low) / (high - low)
