"""Curves by epoch: of each method's best config, and of one trial."""

import math
from collections.abc import Sequence

import pandas as pd

from dashboards.figures.parts import Spec, axis, blank, clickable, error_bars, figure, guessing_line, titled
from dashboards.findings.estimates import Estimate, estimator_of
from dashboards.findings.standings import best_of
from dashboards.labels import Column
from dashboards.rounding import shown
from dashboards.theme import GREY, LOOKS, Look, marker
from dashboards.view import NOT_PRIVATE, View


def by_epoch(view: View, columns: Sequence[str], budget: float) -> dict[str, Spec]:
    """Each method's best config within a budget: the mean and range of its fresh seeds, or its one run."""
    best_runs, estimates = {}, {}
    for method in view.methods:
        if (best := best_of(view, method, budget)) is None:
            continue
        runs = _fresh_runs(view, best["trial"])
        if not (runs["epoch"] == best["epoch"]).any():
            runs = view.results[view.results["trial"] == best["trial"]]
        best_runs[method] = int(best["trial"]), runs[runs["epoch"] <= best["epoch"]]
        if method != NOT_PRIVATE:
            estimates[method] = estimator_of(view, method).expected(best)
    return {name: _best_curves(view, best_runs, estimates, view.column(name), budget) for name in columns}


def _best_curves(
    view: View,
    best_runs: dict[str, tuple[int, pd.DataFrame]],
    estimates: dict[str, Estimate],
    column: Column,
    budget: float,
) -> Spec:
    bands, lines, longest = [], [], 1
    for method, (number, runs) in best_runs.items():
        spread = _over_seeds(runs, column.name)
        seeds, longest = int(spread["count"].max()), max(longest, len(spread))
        if not seeds:
            continue
        group = {"name": f"{method} ({seeds} seeds)" if seeds > 1 else method, "legendgroup": method}
        if seeds > 1 and column.name != "epsilon":
            bands += [edge | group for edge in _band(_series(spread, column.name), LOOKS[method])]
        rows = pd.DataFrame({"trial": number, "epoch": spread.index})
        lines.append(
            {
                "uid": method,
                "x": spread.index.tolist(),
                "y": shown(column.name, spread["mean"]),
                "mode": "lines+markers",
                "line": {"color": LOOKS[method].colour, "width": 1.8},
                "marker": marker(method, 6, maxdisplayed=20),
                **group,
                **clickable(rows, method, column.hover("y")),
            }
        )
        if column.name == view.metric.column and method in estimates:
            lines[-1]["error_y"] = _bar_at_end(estimates[method], len(spread), LOOKS[method])
    if not lines:
        return blank(f"No trial has a result within ε = {budget:g}.")
    guessing = guessing_line(view, column.name, (y for line in lines for y in line["y"] if y is not None))
    return figure([*bands, *lines], _epoch_axis(longest), _y_axis(column), showlegend=True, shapes=guessing)


def _bar_at_end(estimate: Estimate, epochs: int, look: Look) -> Spec:
    before = [math.nan] * (epochs - 1)
    below, above = estimate.score - estimate.low, estimate.high - estimate.score
    return error_bars([*before, below], [*before, above], look.colour, width=4)


def fresh_series(view: View, trial: int, column: str) -> dict[str, list[float]]:
    """What a trial's figure draws of its fresh seeds."""
    return _series(_over_seeds(_fresh_runs(view, trial), column), column)


def trial_frame(column: Column, longest: int) -> Spec:
    """One trial's figure with no data. Each trace's `meta.series` names what the page or `trial` puts in."""
    hover = {"hovertemplate": f"Epoch %{{x}}<br>{column.hover('y')}<extra></extra>"}
    own = {"name": "This run", "meta": {"series": "own"}, "mode": "lines+markers", "line": {"width": 1.8}}
    fresh = {"name": "Fresh seeds", "meta": {"series": "mean"}, "mode": "lines", "legendgroup": "fresh"}
    fresh |= {"line": {"color": GREY, "width": 1.5, "dash": "dot"}}
    edges = [edge | {"legendgroup": "fresh"} for edge in _band({}, LOOKS[NOT_PRIVATE])]
    traces = [own | hover] if column.name == "epsilon" else [*edges, fresh | hover, own | hover]
    rule = {"name": "epoch", "type": "line", "yref": "paper", "y0": 0, "y1": 1, "x0": 1, "x1": 1}
    rule |= {"line": {"width": 1}, "opacity": 0.5, "layer": "below", "visible": False}
    return figure(traces, _epoch_axis(longest), _y_axis(column), shapes=[rule], showlegend=True)


def trial(view: View, number: int, column: str) -> Spec:
    rows = pd.concat([table[table["trial"] == number] for table in (view.results, view.repeats)])
    if rows[column].isna().all():
        return blank(f"Trial {number} has no such result.")
    method = rows["method"].iloc[0]
    series = fresh_series(view, number, column) | {"own": shown(column, rows[column])}
    spec = trial_frame(view.column(column), len(rows))
    for trace in spec["data"]:
        values = series[trace["meta"]["series"]]
        trace |= {"x": list(range(1, len(values) + 1)), "y": values}
    spec["data"][-1] |= {"marker": marker(method, 6), "line": {"color": LOOKS[method].colour}}
    return spec


def _fresh_runs(view: View, trial: int) -> pd.DataFrame:
    """A trial's repeats. The run that the search picked is left out, since it was picked for being lucky."""
    return view.repeats[(view.repeats["repeat_of"] == trial) & (view.repeats["status"] != "diverged")]


def _over_seeds(runs: pd.DataFrame, column: str) -> pd.DataFrame:
    """By epoch: the mean, min and max over runs, and how many there were."""
    epochs = runs[column].groupby(runs["epoch"].to_numpy())
    high = epochs.max()
    # Seeds share one ε, and averaging equal floats can land just under it.
    mean = high if column == "epsilon" else epochs.mean()
    return pd.DataFrame({"mean": mean, "min": epochs.min(), "max": high, "count": epochs.count()})


def _series(spread: pd.DataFrame, column: str) -> dict[str, list[float]]:
    dense = spread.reindex(range(1, max(spread.index, default=0) + 1))
    return {name: shown(column, dense[name]) for name in ("mean", "min", "max")}


def _band(series: dict[str, list[float]], look: Look) -> list[Spec]:
    style = {"mode": "lines", "line": {"width": 0}, "showlegend": False, "hoverinfo": "skip", "x0": 1}
    low, high = (style | {"y": series.get(name, []), "meta": {"series": name}} for name in ("min", "max"))
    return [low, high | {"fill": "tonexty", "fillcolor": look.faded(0.2)}]


def _epoch_axis(longest: int) -> Spec:
    # Plotly would put ticks between the epochs of a short run.
    return titled("Epoch", showgrid=False, **({"dtick": 1} if longest <= 6 else {"tickformat": "~g"}))


def _y_axis(column: Column) -> Spec:
    return axis(column, **({"rangemode": "tozero"} if column.name == "epsilon" else {}))
