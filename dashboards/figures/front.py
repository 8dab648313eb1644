"""The utility–privacy front."""

import math
from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from dashboards.figures.parts import (
    GUESSING,
    Spec,
    axis,
    blank,
    by_method,
    clickable,
    figure,
    is_near,
    log_scale,
    titled,
)
from dashboards.findings.estimates import estimator_of
from dashboards.findings.progress import front_by
from dashboards.labels import counted, escaped
from dashboards.rounding import shown, shown_epsilon, shown_epsilons
from dashboards.theme import GREY, LOOKS, dash, marker
from dashboards.thinning import faint_points
from dashboards.view import NOT_PRIVATE, View, within


def front(view: View, others: Sequence[View] = (), budget: float | None = None) -> Spec:
    """The fronts over all points. `others` are overlaid, and `budget` is marked with its config."""
    rivals = [(other.name, front_by(other, view)) for other in others]
    fronts = [rows for rows in (view.front, *(rows for _, rows in rivals)) if not rows.empty]
    if not fronts:
        return blank("No private trial has a result.")
    epsilons = shown_epsilons(np.concatenate([rows["epsilon"] for rows in (view.points, *fronts)]))
    least, reach = float(epsilons.min()), max(float(epsilons.max()), view.span[1])
    intervals = _intervals(view)
    traces = [
        *_band(view, intervals, reach),
        *_dominated(view),
        *_overall(view, escaped(view.name) if others else "Front", reach),
        *_methods(view, reach),
        *_rivals(view, rivals, reach),
        *_confirmed(view),
        *_ceiling(view, least, reach),
        *_guessing(view, least, reach),
    ]
    left, right = _x_range(view, least, reach)
    x = titled(f"Privacy loss ε at δ = {view.delta!r}", range=[math.log10(left), math.log10(right)])
    x |= log_scale([left, least, reach])
    y = axis(view.score, range=_y_range(view, fronts, intervals, left))
    whole = _full_ranges(view, fronts, intervals, least, reach)
    return figure(traces, x, y, shapes=_budget_marks(view, budget), meta={"whole": whole})


def _points(view: View, rows: pd.DataFrame, heading: str) -> Spec:
    column = view.metric.column
    hover = clickable(rows, heading, view.column("epsilon").hover("x"), view.score.hover("y"))
    return {"x": shown("epsilon", rows["epsilon"]), "y": shown(column, rows[column]), **hover}


def _stairs(view: View, rows: pd.DataFrame, reach: float, **line: object) -> Spec:
    """The last step runs on, since a larger budget can always buy the same config."""
    x, y = shown("epsilon", rows["epsilon"]), shown(view.metric.column, rows[view.metric.column])
    style = {"mode": "lines", "line": {"shape": "hv", "simplify": False, **line}, "hoverinfo": "skip"}
    return {"x": [*x, reach * 1.1], "y": [*y, y[-1]], **style}


def _intervals(view: View) -> pd.DataFrame:
    """`epsilon`, `low` and `high`, for each point of the front that has an interval."""
    estimator = estimator_of(view)
    estimates = [(row["epsilon"], estimator.single(row)) for _, row in view.front.iterrows()]
    ends = [(epsilon, each.low, each.high) for epsilon, each in estimates if each.has_interval]
    return pd.DataFrame(ends, columns=["epsilon", "low", "high"], dtype=float)


def _band(view: View, intervals: pd.DataFrame, reach: float) -> Iterator[Spec]:
    if intervals.empty:
        return
    low, high = (
        _stairs(view, intervals.rename(columns={end: view.metric.column}), reach, width=0)
        | {"uid": f"interval-{end}", "name": "95% interval", "legendgroup": "interval", "legendrank": 1001}
        for end in ("low", "high")
    )
    yield low | {"showlegend": False}
    yield high | {"fill": "tonexty", "fillcolor": LOOKS[NOT_PRIVATE].faded(0.13)}


def _dominated(view: View) -> Iterator[Spec]:
    rows = faint_points(view)
    opacity = 0.26 if len(rows) < 800 else 0.15
    for method, own in by_method(rows):
        style = {"mode": "markers", "marker": marker(method, 5, opacity=opacity), "showlegend": False}
        yield _points(view, own, method) | style | {"uid": f"dominated-{method}", "legendgroup": method}


def _overall(view: View, name: str, reach: float) -> Iterator[Spec]:
    if not view.front.empty:
        yield _stairs(view, view.front, reach, width=8) | {"uid": "front", "name": name, "opacity": 0.17}


def _methods(view: View, reach: float) -> Iterator[Spec]:
    size = 8 if sum(map(len, view.method_fronts.values())) < 200 else 5
    for method, rows in view.method_fronts.items():
        if rows.empty:
            continue
        group = {"name": method, "legendgroup": method}
        steps = _stairs(view, rows, reach, color=LOOKS[method].colour, width=1.6)
        yield steps | group | {"uid": f"steps-{method}", "showlegend": False}
        style = {"mode": "markers", "marker": marker(method, size)}
        yield _points(view, rows, method) | group | style | {"uid": f"front-{method}"}


def _rivals(view: View, rivals: list[tuple[str, pd.DataFrame]], reach: float) -> Iterator[Spec]:
    for position, (name, rows) in enumerate(rivals):
        if rows.empty:
            continue
        group = {"name": escaped(name), "legendgroup": f"other-{position}"}
        steps = _stairs(view, rows, reach, dash=dash(position), width=1.6)
        yield steps | group | {"uid": f"other-{position}"}
        for method, own in by_method(rows):
            style = {"mode": "markers", "marker": marker(method, 6), "showlegend": False}
            owner = {"uid": f"other-{position}-{method}", "meta": {"other": position}}
            yield _points(view, own, f"{escaped(name)}: {method}") | group | style | owner


def _confirmed_points(view: View) -> pd.DataFrame:
    rows = pd.concat([view.front, view.offers]).drop_duplicates(["trial", "epoch"])
    return rows[rows["confirmed_val_mean"].notna()]


def _confirmed(view: View) -> Iterator[Spec]:
    rows, column = _confirmed_points(view), view.metric.column
    if rows.empty:
        return
    mean, low, high = (rows[f"confirmed_val_{name}"] for name in ("mean", "min", "max"))
    bars = {"array": shown(column, high - mean), "arrayminus": shown(column, mean - low)}
    yield {
        "uid": "confirmed",
        "name": "Fresh seeds",
        "x": shown("epsilon", rows["epsilon"]),
        "y": shown(column, mean),
        "text": [
            f"{view.score.range(least, most)} over {counted(runs, 'fresh seed')}"
            for least, most, runs in zip(low, high, rows["confirmed_runs"], strict=True)
        ],
        "mode": "markers",
        "marker": {"symbol": "circle", "size": 5},
        "error_y": bars | {"thickness": 1, "width": 3},
        "opacity": 0.8,
        **clickable(rows, "Confirmed", view.column("epsilon").hover("x"), view.score.hover("y"), "%{text}"),
    }


def _ceiling(view: View, least: float, reach: float) -> Iterator[Spec]:
    if view.ceiling is not None:
        score = float(view.ceiling[view.metric.column])
        yield {
            "uid": "ceiling",
            "name": f"sgd, not private: {view.score.text(score)}",
            "x": [least / 1.5, reach * 1.5],
            "y": [score, score],
            "mode": "lines",
            "line": {"color": GREY, "dash": "dash", "width": 1.5},
            "hoverinfo": "skip",
        }


def _guessing(view: View, least: float, reach: float) -> Iterator[Spec]:
    if (score := view.validation.baseline) is not None:
        yield {
            "uid": "guessing",
            "name": f"Guessing: {view.score.text(score)}",
            "x": [least / 1.5, reach * 1.5],
            "y": [score, score],
            "mode": "lines",
            "line": dict(GUESSING),
            "legendrank": 1002,
            "hoverinfo": "skip",
        }


def _x_range(view: View, least: float, reach: float) -> tuple[float, float]:
    """The figure opens on the budgets of interest: first epochs at tiny ε would flatten the rest.

    But where more budget buys nothing, the config on offer may be such an epoch, and it must be in view.
    """
    left = max(least, view.span[0] / 1.25)
    if (offer := within(view.offers, math.sqrt(view.span[0] * view.span[1]))) is not None:
        left = min(left, shown_epsilon(offer["epsilon"]))
    return (left if left * 2 < reach else min(least, reach / 2)) / 1.12, reach * 1.12


def _y_range(view: View, fronts: list[pd.DataFrame], intervals: pd.DataFrame, left: float) -> list[float]:
    column, sign = view.metric.column, view.metric.sign
    scores = [] if view.ceiling is None else [view.ceiling[column]]
    for rows, name in [*((rows, column) for rows in fronts), (intervals, "low"), (intervals, "high")]:
        entering = max(int((rows["epsilon"] <= left).sum()) - 1, 0)
        scores += rows[name].iloc[entering:].tolist()
    confirmed = _confirmed_points(view).query("epsilon >= @left")
    scores += [*confirmed["confirmed_val_min"], *confirmed["confirmed_val_max"]]
    scores += [rows[column].iloc[-1] for rows in view.method_fronts.values() if not rows.empty]
    if (guess := view.validation.baseline) is not None and is_near(guess, scores):
        scores.append(guess)
    low, high = float(min(scores)), float(max(scores))
    margins = (0.12, 0.07) if sign > 0 else (0.07, 0.12)  # more room on the side of the worse scores
    below, above = (max(share * (high - low), 0.005) for share in margins)
    return [low - below, high + above]


def _full_ranges(
    view: View, fronts: list[pd.DataFrame], intervals: pd.DataFrame, least: float, reach: float
) -> dict[str, list[float]]:
    """Ranges that take in every point, but for losses so large that they would flatten the fronts."""
    column = view.metric.column
    on_fronts = np.concatenate([rows[column] for rows in fronts])
    if view.validation.baseline is not None:
        on_fronts = np.append(on_fronts, view.validation.baseline)
    scores = np.concatenate([view.points[column], on_fronts, _y_range(view, fronts, intervals, 0)])
    low, high = scores.min(), min(scores.max(), 3 * on_fronts.max()) if view.metric.sign < 0 else scores.max()
    margin = (high - low) * 0.02
    across = np.log10([least / 1.12, reach * 1.12])
    return {"xaxis": across.tolist(), "yaxis": [float(low - margin), float(high + margin)]}


def _budget_marks(view: View, budget: float | None) -> list[Spec]:
    """The page moves these, by name, as the reader changes the budget and picks points."""
    offer = None if budget is None else within(view.offers, budget)

    def ring(name: str, radius: int, **line: object) -> Spec:
        # On a log axis, Plotly cuts a circle sized in pixels to half its width. A polygon is spared.
        corners = radius * np.exp(2j * np.pi * np.arange(24) / 24)
        path = "M" + "L".join(f"{corner.real:.2f},{corner.imag:.2f}" for corner in corners) + "Z"
        sized = {"xsizemode": "pixel", "ysizemode": "pixel", "xanchor": 1, "yanchor": 0}
        return {"name": name, "type": "path", "path": path, "line": line, "visible": False, **sized}

    rule = {"name": "budget", "type": "line", "yref": "paper", "y0": 0, "y1": 1, "line": {"width": 1}}
    rule |= {"x0": budget or 1, "x1": budget or 1, "visible": budget is not None}
    chosen = ring("offer", 11, width=2)
    if offer is not None:
        score = offer["confirmed_val_mean" if offer["confirmed_runs"] else view.metric.column]
        chosen |= {"xanchor": shown_epsilon(offer["epsilon"]), "yanchor": float(score), "visible": True}
    return [rule, chosen, ring("picked", 9, width=1.5, dash="2px,2px")]
