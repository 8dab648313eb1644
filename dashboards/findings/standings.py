"""Methods compared: the best score of each at a few budgets, and the winner where there is a clear one."""

from dataclasses import dataclass
from itertools import compress

import pandas as pd

from dashboards.findings.contest import Group
from dashboards.findings.estimates import Estimate, estimator_of, is_a_guess
from dashboards.view import NOT_PRIVATE, View, within


@dataclass(frozen=True)
class Standing:
    method: str
    trials: int
    best: list[pd.Series | None]  # at each of the view's budgets
    estimates: list[Estimate | None]
    wins: list[bool]  # whether it clearly beats guessing, and every other method that has a result
    tried: list[bool]  # whether it has spent enough to be compared


def best_of(view: View, method: str, budget: float) -> pd.Series | None:
    """For sgd, which meets no budget, the ceiling."""
    return view.ceiling if method == NOT_PRIVATE else within(view.method_fronts[method], budget)


def standings(view: View) -> list[Standing]:
    """One for each private method."""
    counts = view.trials.loc[view.trials["repeat_of"].isna(), "method"].value_counts()
    groups = {method: Group(view, points) for method, points in view.method_points.items() if len(points)}

    def wins(method: str, budget: float, estimate: Estimate | None) -> bool:
        rivals = [group for name, group in groups.items() if name != method]
        if estimate is None or not rivals or is_a_guess(view, estimate):
            return False
        return all(groups[method].beats(rival, budget) for rival in rivals)

    def standing(method: str) -> Standing:
        estimator = estimator_of(view, method)
        best = [best_of(view, method, budget) for budget in view.budgets]
        estimates = [None if row is None else estimator.single(row) for row in best]
        won = [wins(method, *each) for each in zip(view.budgets, estimates, strict=True)]
        tried = [method in groups and groups[method].was_tried_at(budget) for budget in view.budgets]
        return Standing(method, int(counts.get(method, 0)), best, estimates, won, tried)

    return [standing(method) for method in view.method_fronts]


def winners(view: View, table: list[Standing]) -> dict[str, list[float]]:
    """The budgets at which each method wins, for those that win at any."""
    return {each.method: list(compress(view.budgets, each.wins)) for each in table if any(each.wins)}
