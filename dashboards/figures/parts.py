"""The axes and traces that figures share."""

import math
import textwrap
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import pandas as pd

from dashboards.labels import Column, escaped
from dashboards.rounding import shown
from dashboards.theme import GREY, LOOKS
from dashboards.view import View

Spec = dict[str, Any]

GUESSING = {"color": GREY, "dash": "dot", "width": 2}


def figure(traces: Iterable[Spec], x: Spec, y: Spec, **layout: Any) -> Spec:
    data = [{"type": "scatter", **trace} for trace in traces]
    return {"data": data, "layout": {"xaxis": x, "yaxis": y, **layout}}


def blank(why: str) -> Spec:
    """An empty figure that says why it is empty."""
    note = {"text": "<br>".join(textwrap.wrap(why, 44)), "xref": "paper", "yref": "paper", "x": 0.5, "y": 0.5}
    hidden = {"visible": False}
    return figure([], hidden, hidden, annotations=[note], margin=dict.fromkeys("lrtb", 10))


def titled(title: str, **options: Any) -> Spec:
    return {"title": {"text": title}, **options}


def axis(column: Column, **options: Any) -> Spec:
    ticks = {"tickformat": ".2~%"} if column.share else {}
    return titled(escaped(column.title), **ticks, **options)


def log_scale(values: Any) -> Spec:
    """Ticks written out in full: Plotly would label both 0.2 and 20 as "2"."""
    positive = np.asarray(values, dtype=float)
    positive = positive[positive > 0]
    if not len(positive):
        return {}
    low, high = math.log10(positive.min()), math.log10(positive.max())
    digits = (1,) if high - low > 3 else (1, 2, 5) if high - low > 0.9 else (1, 1.5, 2, 3, 4, 5, 6, 8)
    powers = range(math.floor(low) - 1, math.ceil(high) + 1, max(1, round((high - low) / 6)))
    ticks = [float(f"{digit}e{power}") for power in powers for digit in digits]
    texts = [f"{tick:,g}" for tick in ticks]
    return {"type": "log", "tickvals": ticks, "ticktext": texts, "tickangle": 0}


def time_unit(seconds: float) -> tuple[str, int]:
    return ("hours", 3600) if seconds > 3 * 3600 else ("minutes", 60) if seconds > 180 else ("seconds", 1)


def clickable(rows: pd.DataFrame, heading: str, *lines: str) -> Spec:
    where = f"<b>{heading}</b> · trial %{{customdata[0]}}, epoch %{{customdata[1]}}"
    return {
        "customdata": np.column_stack([rows["trial"], rows["epoch"]]).tolist(),
        "hovertemplate": "<br>".join([where, *lines]) + "<extra></extra>",
    }


def guessing_line(view: View, column: str, scores: Iterable[float]) -> list[Spec]:
    """The shape that marks the score of guessing, unless it is so far off that it would flatten `scores`."""
    guess = view.validation.baseline
    if column != view.metric.column or guess is None or not is_near(guess, scores):
        return []
    place = {"xref": "paper", "x0": 0, "x1": 1, "y0": guess, "y1": guess, "layer": "below"}
    return [{"name": "Guessing", "type": "line", "line": dict(GUESSING), "showlegend": True, **place}]


def is_near(value: float, scores: Iterable[float]) -> bool:
    """Whether an axis that has the scores would no more than double to take in the value."""
    drawn = list(scores)
    low, high = min(drawn), max(drawn)
    return 2 * low - high <= value <= 2 * high - low


def error_bars(below: Any, above: Any, colour: str, **style: Any) -> Spec:
    """For a trace's `error_y`. A mark whose lengths are NaN has no bar."""
    lengths = {"arrayminus": shown("error", below), "array": shown("error", above)}
    return lengths | {"color": colour, "thickness": 1, "width": 0} | style


def by_method(rows: pd.DataFrame) -> Iterator[tuple[str, pd.DataFrame]]:
    """Each method's rows, in the same order in every figure."""
    groups = dict(iter(rows.groupby("method")))
    return ((method, groups[method]) for method in LOOKS if method in groups)
