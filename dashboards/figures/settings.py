"""A score or ε against one setting, with a mark for each trial's last epoch."""

import pandas as pd

from dashboards.figures.parts import (
    Spec,
    axis,
    blank,
    by_method,
    clickable,
    error_bars,
    figure,
    guessing_line,
    log_scale,
)
from dashboards.findings.estimates import sampling_reach
from dashboards.labels import escaped
from dashboards.rounding import listed, shown
from dashboards.theme import LOOKS, marker
from dashboards.thinning import thinned_trials
from dashboards.view import View


def setting_names(view: View) -> list[str]:
    """The main settings, and any other number that was searched."""
    searched = [s.name for s in view.settings if s.ends and s.name != "p_fraction"]
    names = dict.fromkeys([*view.main_settings, *searched])
    return [name for name in names if view.finals[name].notna().any()]


def by_setting(view: View, setting: str, column: str) -> Spec:
    needed = ["trial", "epoch", "method", "status", setting, column]
    finals = view.finals.loc[view.finals["status"] != "diverged", [*needed, "standard_error"]]
    finals = finals.dropna(subset=needed)
    if finals.empty:
        return blank("No trial with this setting has such a result.")
    x_column, y_column, traces = view.column(setting), view.column(column), []
    is_sparse = len(finals) < 200
    for method, own in by_method(thinned_trials(view, finals)):
        filled = LOOKS[method].symbol
        symbols = [filled if status == "complete" else f"{filled}-open" for status in own["status"]]
        group: Spec = {"name": method, "legendgroup": method}
        # The legend would take its symbol from the first trial, which may be hollow.
        traces.append(group | {"x": [None], "y": [None], "mode": "markers", "marker": marker(method, 8)})
        traces.append(
            {
                "x": listed(own[setting]),
                "y": shown(column, own[column]),
                "mode": "markers",
                "marker": marker(method, 8 if is_sparse else 5, symbol=symbols, opacity=0.85),
                "showlegend": False,
                **group,
                **clickable(own, method, f"{escaped(x_column.label)} %{{x:~g}}", y_column.hover("y")),
            }
        )
        if column == view.metric.column:
            traces[-1]["error_y"] = _intervals(view, own, LOOKS[method].faded(0.4 if is_sparse else 0.15))
    if any(s.listed and s.name in (setting, f"{setting}_fraction") for s in view.settings):
        complete = finals[finals["status"] == "complete"]
        traces += [_means(method, own, setting, column) for method, own in by_method(complete)]
    x, y = axis(x_column, **_scale(finals[setting])), axis(y_column)
    if y_column.log:
        y |= _scale(finals[column])
    return figure(traces, x, y, showlegend=True, shapes=guessing_line(view, column, finals[column]))


def _intervals(view: View, rows: pd.DataFrame, colour: str) -> Spec:
    reach, scores, (least, most) = sampling_reach(view, rows), rows[view.metric.column], view.metric.limits
    return error_bars(reach.clip(upper=scores - least), reach.clip(upper=most - scores), colour)


def _means(method: str, rows: pd.DataFrame, setting: str, column: str) -> Spec:
    means = rows.groupby(setting)[column].mean()
    style = {"mode": "lines", "line": {"color": LOOKS[method].colour, "width": 1.5}, "hoverinfo": "skip"}
    place = {"x": listed(means.index), "y": shown(column, means)}
    return place | style | {"legendgroup": method, "showlegend": False}


def _scale(values: pd.Series) -> Spec:
    return log_scale(values) if 0 < values.min() * 8 <= values.max() else {}
