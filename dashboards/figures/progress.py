"""The front's quality against the compute spent."""

from collections.abc import Sequence

from dashboards.figures.parts import Spec, axis, blank, figure, log_scale, time_unit, titled
from dashboards.findings.progress import progress as measured
from dashboards.labels import Column, escaped
from dashboards.rounding import shown
from dashboards.theme import dash
from dashboards.view import View

MEASURES = {"front_score": "Front score", "hypervolume": "Hypervolume"}
_MANY_TRIALS = 200


def progress(view: View, others: Sequence[View] = ()) -> dict[str, Spec]:
    """A figure for each measure."""
    steps = [(each.name, measured(each, view)) for each in (view, *others)]
    longest = max((rows["seconds"].max() for _, rows in steps if not rows.empty), default=None)
    if longest is None:
        return {measure: blank("No private trial has a result.") for measure in MEASURES}
    unit, length = time_unit(longest)
    x = titled(f"Training time over all trials, in {unit}")
    # In a long sweep, nearly all the gain comes in the first few percent of the time.
    if len(view.trials) > _MANY_TRIALS:
        x |= log_scale([seconds / length for _, rows in steps for seconds in rows["seconds"]])
    else:
        x |= {"range": [0, longest / length * 1.02]}

    def drawn(measure: str, like: Column) -> Spec:
        title = MEASURES[measure]
        hover = f"{title} %{{y:{like.format}}}<br>after %{{x:.3~r}} {unit}<extra></extra>"
        traces = [
            {
                "name": escaped(name),
                "x": shown("seconds", rows["seconds"] / length),
                "y": shown(measure, rows[measure]),
                "mode": "lines+markers" if rows[measure].count() < 3 else "lines",
                "line": {"shape": "hv", "width": 1.8, "dash": dash(position - 1) if position else "solid"},
                "hovertemplate": hover,
            }
            for position, (name, rows) in enumerate(steps)
        ]
        return figure(traces, x, axis(like) | titled(title), showlegend=bool(others), margin={"t": 10})

    formats = {"front_score": view.score, "hypervolume": view.column("hypervolume")}
    return {measure: drawn(measure, like) for measure, like in formats.items()}
