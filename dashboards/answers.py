"""What a sweep comes to: each offer's score, interval and opening sentences, and the verdict on methods."""

from typing import Any

import pandas as pd

from dashboards.findings.estimates import Estimate, clearly_better, estimator_of, has_errors, is_a_guess
from dashboards.findings.standings import Standing, standings, winners
from dashboards.rounding import listed, shown_epsilon
from dashboards.view import View

# An offer that spends this share of the largest ε tried has no larger budget to be compared with.
_NEARLY_ALL = 0.9


def answers(view: View) -> list[dict[str, Any]]:
    """By rising ε. The page picks the last that fits its budget."""
    estimator, rows = estimator_of(view), [row for _, row in view.offers.iterrows()]
    estimates = [estimator.expected(row) for row in rows]
    priced = [(float(row["epsilon"]), estimate) for row, estimate in zip(rows, estimates, strict=True)]
    most_tried = float(view.points["epsilon"].max())
    return [
        _card(view, row, estimate)
        | {
            "verdict": _verdict(view, estimate, confirmed=row["confirmed_runs"] > 0),
            "larger": _larger_budget(view, priced[place], priced[place + 1 :], most_tried),
            "guesses": is_a_guess(view, estimate),
        }
        for place, (row, estimate) in enumerate(zip(rows, estimates, strict=True))
    ]


def opening(view: View, budget: float) -> str | None:
    """The sentences that static/answer.js opens the page with. None if nothing fits the budget."""
    fitting = [answer for answer in answers(view) if answer["cost"] <= budget]
    return f"Within ε = {budget:g}, {fitting[-1]['verdict']} {fitting[-1]['larger']}" if fitting else None


def verdict_on_methods(view: View, table: list[Standing] | None = None) -> str | None:
    """None unless two methods have results. `table` is the view's `standings`, if they are at hand."""
    if sum(not points.empty for points in view.method_points.values()) < 2:
        return None
    if not has_errors(view):
        return "This sweep recorded no sampling errors, so it cannot tell a winning method from luck."
    found = winners(view, table or standings(view))
    said = [f"{method} is the clear winner at ε ≤ {_listed(budgets)}." for method, budgets in found.items()]
    return " ".join(said) or "There is no clear difference between the best methods."


def _listed(budgets: list[float]) -> str:
    *first, last = (f"{budget:g}" for budget in budgets)
    return f"{', '.join(first)} and {last}" if first else last


def _card(view: View, row: pd.Series, estimate: Estimate) -> dict[str, Any]:
    runs, test = int(row["confirmed_runs"]), row["confirmed_test_mean"]

    def spread(rows: str) -> str | None:
        low, high = row[f"confirmed_{rows}_min"], row[f"confirmed_{rows}_max"]
        return view.score.range(low, high) if runs > 1 and pd.notna(low) else None

    low, high = listed([estimate.low, estimate.high])
    return {
        "cost": float(row["epsilon"]),  # to compare with a budget, exactly as `export` does
        "epsilon": shown_epsilon(row["epsilon"]),
        "trial": int(row["trial"]),
        "epoch": int(row["epoch"]),
        "method": row["method"],
        "score": estimate.score,
        "low": low,
        "high": high,
        "text": view.score.text(estimate.score),
        "interval": view.score.range(low, high) if estimate.has_interval else None,
        "runs": runs,
        "range": spread("val"),
        "test": view.score.text(test) if pd.notna(test) else None,
        "testRange": spread("test"),
        "config": row["config"],
        "hits": [round(count, 2) if count % 1 else int(count) for count in row["class_hits"]],
    }


def _verdict(view: View, estimate: Estimate, *, confirmed: bool) -> str:
    """What follows "Within ε = 2, ". It names no method, since the config on offer may not be a winner."""
    verb = "expect" if confirmed else "one run reached"
    said = f"{verb} a validation {view.metric.label} of {_with_interval(view, estimate)}"
    if (guess := view.validation.baseline) is None:
        return f"{said}."
    if is_a_guess(view, estimate):
        return f"{said}: no better than guessing ({view.score.text(guess)}), as far as these rows can tell."
    return f"{said}, where guessing gives {view.score.text(guess)}."


def _larger_budget(
    view: View, offer: tuple[float, Estimate], dearer: list[tuple[float, Estimate]], most_tried: float
) -> str:
    """Each offer is its ε and its estimate. A dearer one need not score better."""
    (epsilon, own), sign = offer, view.metric.sign
    if not dearer and epsilon >= _NEARLY_ALL * most_tried:
        return "The sweep tried no larger budget."
    if not own.has_interval or not all(estimate.has_interval for _, estimate in dearer):
        return "This sweep recorded no sampling errors, so it cannot tell what a larger budget would buy."
    gains = [(cost, estimate) for cost, estimate in dearer if clearly_better(view, estimate, own)]
    if not gains:
        return f"Spending more, up to ε = {shown_epsilon(most_tried):g}, makes no clear difference."
    best = max((estimate for _, estimate in gains), key=lambda estimate: sign * estimate.score)
    # The cheapest of the clear gains that is as good as any, as far as the rows can tell.
    cost, bought = next(gain for gain in gains if not clearly_better(view, best, gain[1]))
    gain = view.score.difference(abs(bought.score - own.score))
    return (
        f"Raising the budget to ε = {shown_epsilon(cost):g} would {'add' if sign > 0 else 'take off'} about "
        f"{gain}, for {view.score.text(bought.score)}."
    )


def _with_interval(view: View, estimate: Estimate) -> str:
    score = view.score.text(estimate.score)
    if not estimate.has_interval:
        return score
    return f"{score} (95% interval {view.score.range(estimate.low, estimate.high)})"
