"""A fit's noisy scores against ε, with their intervals."""

import math
from collections.abc import Iterator

import numpy as np

from dashboards.figures.parts import Spec, axis, blank, figure, log_scale, titled
from dashboards.fit_view import FitView, Run, Score
from dashboards.rounding import shown_epsilon
from dashboards.theme import GREY, LOOKS, marker

# Trials have nearly the same ε, so they are spread over a band that reaches this factor to each side of it.
_BAND = 1.8
_MOST_NUMBERED = 12

Mark = tuple[float, Run, Score]  # with its place on the ε axis


def noisy_scores(view: FitView) -> Spec:
    trials = [(run, run.score) for run in view.trials if run.score]
    model = view.model
    marks: list[Mark] = []
    shapes, notes, ends = [], [], [view.epsilon]
    if trials:
        epsilon = shown_epsilon(max(score.epsilon for _, score in trials))
        left, right = epsilon / _BAND, epsilon * _BAND
        places = np.geomspace(left, right, 2 * len(trials) + 1)[1::2].tolist()
        marks += [(place, run, score) for place, (run, score) in zip(places, trials, strict=True)]
        band = {"type": "rect", "x0": left, "x1": right, "yref": "paper", "y0": 0, "y1": 1, "layer": "below"}
        shapes.append(band | {"fillcolor": GREY, "opacity": 0.12, "line": {"width": 0}})
        notes.append(_heading(f"Trials: ε ≈ {epsilon:.4g} each", left, "left"))
        ends += [left, right]
    if model and model.score:
        marks.append((shown_epsilon(model.score.epsilon), model, model.score))
        ends.append(marks[-1][0] / 1.5)
    if not marks:
        return blank("No score has been released yet.")

    whole = {"type": "line", "x0": view.epsilon, "x1": view.epsilon, "yref": "paper", "y0": 0, "y1": 1}
    shapes.append(whole | {"line": {"width": 1}})
    notes.append(_heading(f"In all: ε = {shown_epsilon(view.epsilon):.4g}", view.epsilon, "right"))
    span = [min(ends) / 1.05, max(ends) * 1.1]
    traces = list(_traces(view, marks))
    if view.baseline is not None:
        guessing = {"x": span, "y": [view.baseline] * 2, "mode": "lines", "hoverinfo": "skip"}
        name = f"Guessing: {view.metric.text(view.baseline)}"
        traces.append(guessing | {"name": name, "line": {"color": GREY, "dash": "dash", "width": 1.5}})
    x = titled("ε of one run's training", **log_scale(span), range=[math.log10(end) for end in span])
    layout = {"showlegend": True, "legend": {"y": 1.08}, "margin": {"t": 60}}  # above the headings
    return figure(traces, x, axis(view.metric), shapes=shapes, annotations=notes, **layout)


def _traces(view: FitView, marks: list[Mark]) -> Iterator[Spec]:
    for method, look in LOOKS.items():
        if not (own := [mark for mark in marks if mark[1].method == method]):
            continue
        places, runs, scores = zip(*own, strict=True)
        bars = {
            "array": [score.high - score.value for score in scores],
            "arrayminus": [score.value - score.low for score in scores],
        }
        yield {
            "name": method,
            "x": list(places),
            "y": [score.value for score in scores],
            "mode": "markers",
            "marker": marker(method, 8, opacity=1, line={"width": 0}),
            "error_y": bars | {"color": look.colour, "thickness": 1.5, "width": 6},
            "hovertext": [_hover(view, run, score) for run, score in zip(runs, scores, strict=True)],
            "hoverinfo": "text",
        }
    named = [mark for mark in marks if mark[1].is_model or len(view.trials) <= _MOST_NUMBERED]
    yield {
        "x": [place for place, _, _ in named],
        "y": [score.value if run.is_model else score.high for _, run, score in named],
        "text": ["The model   " if run.is_model else str(run.number) for _, run, _ in named],
        "textposition": ["middle left" if run.is_model else "top center" for _, run, _ in named],
        "mode": "markers+text",
        "marker": {"size": 6, "opacity": 0},  # keeps the text clear of the bar
        "cliponaxis": False,
        "hoverinfo": "skip",
        "showlegend": False,
    }


def _hover(view: FitView, run: Run, score: Score) -> str:
    value, low, high = map(view.metric.text, (score.value, score.low, score.high))
    name = "The model" if run.is_model else f"Trial {run.number}"
    alone = f"ε of this run alone {shown_epsilon(score.epsilon):.4g}"
    return f"<b>{name}</b> · {run.method}<br>{value} ({low} to {high})<br>{alone}"


def _heading(text: str, epsilon: float, side: str) -> Spec:
    """Text above the plot. On a log axis, Plotly places it by the logarithm."""
    place = {"x": math.log10(epsilon), "xanchor": side, "yref": "paper", "y": 1, "yanchor": "bottom"}
    return {"text": text, "font": {"size": 11}, **place}
