"""Parallel coordinates, made of plain lines: Plotly's own need WebGL and do not save as SVG."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from dashboards.figures.parts import Spec, blank, by_method, clickable, figure
from dashboards.findings.importance import ranked_trials
from dashboards.labels import Column, escaped
from dashboards.rounding import listed, shown_epsilons
from dashboards.theme import GREY, LOOKS, marker
from dashboards.thinning import thinned
from dashboards.view import View

MOST_LINES = 200
_BEST = 0.75  # the merit above which a trial is drawn in colour


@dataclass(frozen=True)
class _Axis:
    title: str
    heights: pd.Series  # from 0 to 1; null where the setting does not apply
    texts: pd.Series
    ticks: dict[float, str]


def parallel(view: View) -> Spec:
    rows = ranked_trials(view)
    rows = thinned(rows[rows["status"] != "diverged"].dropna(subset=view.metric.column), MOST_LINES)
    if len(rows) < 2:
        return blank("This needs two private trials that have ended.")
    rows = rows.assign(epsilon=shown_epsilons(rows["epsilon"]))
    varied = [s for s in view.settings if s.name != "method" and rows[s.name].nunique() > 1]
    axes = [
        _numbers(rows, view.column(s.name), s.log, "g") if s.ends else _words(rows, view.column(s.name))
        for s in varied
    ]
    for column, log in ((view.column("epsilon"), True), (view.score, view.metric.sign < 0)):
        axes.append(_numbers(rows, column, log, column.format))
    best = rows["merit"] >= rows["merit"].quantile(_BEST)

    faint = {"line": {"color": GREY, "width": 1}, "marker": {"color": GREY, "size": 3}, "opacity": 0.3}
    traces = [_lines(rows[~best], axes, "Others") | faint | {"legendrank": 2000}]
    for method, own in by_method(rows[best]):
        style = {"line": {"color": LOOKS[method].colour, "width": 1.6}, "marker": marker(method, 6)}
        traces.append(_lines(own, axes, method) | style)
    notes = [
        {"x": place, "y": height, "text": text, "font": {"size": 11}}
        | ({"yshift": 14 if height else -14} if height in (0, 1) else {"xanchor": "left", "xshift": 4})
        for place, axis in enumerate(axes)
        for height, text in axis.ticks.items()
    ]
    x = {"tickvals": list(range(len(axes))), "ticktext": [axis.title for axis in axes], "gridcolor": GREY}
    x |= {"range": [-0.35, len(axes) - 0.6], "fixedrange": True, "showgrid": False}
    y = {"visible": False, "range": [-0.12, 1.12], "fixedrange": True}
    rules = [
        {"type": "line", "x0": place, "x1": place, "y0": 0, "y1": 1, "line": {"width": 1}, "layer": "below"}
        for place in range(len(axes))
    ]
    return figure(traces, x, y, annotations=notes, shapes=rules, margin={"l": 10, "b": 30})


def _numbers(rows: pd.DataFrame, column: Column, log: bool, style: str) -> _Axis:
    values = rows[column.name].astype(float)
    scaled = pd.Series(np.log(values)) if log and values.min() > 0 else values
    width = scaled.max() - scaled.min()
    heights = (scaled - scaled.min()) / width if width else scaled * 0 + 0.5
    texts = values.map(lambda value: format(value, style))
    extremes = int(values.argmin()), int(values.argmax())
    ticks = {float(heights.iloc[row]): texts.iloc[row] for row in extremes}
    return _Axis(escaped(column.label.removeprefix("Validation ")), heights, texts, ticks)


def _words(rows: pd.DataFrame, column: Column) -> _Axis:
    texts = rows[column.name].map(lambda value: escaped(str(value)), na_action="ignore")
    words = sorted(texts.dropna().unique())
    heights = dict(zip(words, np.linspace(0, 1, len(words)).tolist(), strict=True))
    ticks = {height: word for word, height in heights.items()}
    return _Axis(escaped(column.label), texts.map(heights).astype(float), texts, ticks)


def _lines(rows: pd.DataFrame, axes: list[_Axis], name: str) -> Spec:
    """One trace for many trials. A gap ends each line, and a line passes by an axis that does not apply."""
    stops = [
        pd.DataFrame({"x": place, "y": axis.heights, "text": f"{axis.title} " + axis.texts.astype(str)})
        .loc[rows.index]
        .dropna()
        for place, axis in enumerate(axes)
    ]
    gaps = pd.DataFrame({"x": np.nan, "y": np.nan, "text": ""}, index=rows.index)
    path = pd.concat([*stops, gaps]).sort_index(kind="stable")
    place = {"x": listed(path["x"]), "y": listed(path["y"].round(4)), "text": path["text"].tolist()}
    hover = clickable(rows.loc[path.index], name, "%{text}")
    return place | hover | {"uid": name, "name": name, "mode": "lines+markers"}
