"""Methods compared: the best score of each at a few budgets."""

from dataclasses import dataclass

import pandas as pd

from dashboards.view import NOT_PRIVATE, View, within


@dataclass(frozen=True)
class Standing:
    method: str
    trials: int
    best: list[pd.Series | None]  # at each of the view's budgets
    leads: list[bool]


def best_of(view: View, method: str, budget: float) -> pd.Series | None:
    """For sgd, which meets no budget, the ceiling."""
    return view.ceiling if method == NOT_PRIVATE else within(view.method_fronts[method], budget)


def standings(view: View) -> list[Standing]:
    """One for each private method."""
    column = view.metric.column
    counts = view.trials.loc[view.trials["repeat_of"].isna(), "method"].value_counts()
    leaders = [within(view.front, budget) for budget in view.budgets]

    def standing(method: str) -> Standing:
        best = [best_of(view, method, budget) for budget in view.budgets]
        leads = [
            own is not None and leader is not None and own[column] == leader[column]
            for own, leader in zip(best, leaders, strict=True)
        ]
        return Standing(method, int(counts.get(method, 0)), best, leads)

    return [standing(method) for method in view.method_fronts]
