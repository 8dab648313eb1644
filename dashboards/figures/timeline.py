"""When each trial ran, and how it ended."""

import numpy as np
import pandas as pd

from dashboards.figures.parts import Spec, blank, by_method, clickable, figure, time_unit, titled
from dashboards.rounding import shown
from dashboards.theme import ALARM, LOOKS, marker
from dashboards.thinning import thinned_trials
from dashboards.view import View


def timeline(view: View) -> Spec:
    if view.trials.empty:
        return blank("No trial has started.")
    rows = thinned_trials(view, view.trials)
    first = view.trials["started"].min()
    latest = view.updated - first.timestamp()
    unit, length = time_unit(latest)
    rows = rows.assign(
        epoch=rows["epochs"],
        start=(rows["started"] - first).dt.total_seconds() / length,
        end=(rows["ended"] - first).dt.total_seconds().fillna(latest) / length,
        outcome=rows["status"].astype(str) + np.where(rows["repeat_of"].notna(), ", a fresh-seed run", ""),
    )
    few = len(rows) <= 80

    def ends(own: pd.DataFrame, name: str, style: Spec) -> Spec:
        place = {"x": shown("time", own["end"]), "y": own["trial"].tolist(), "text": own["outcome"].tolist()}
        named = {"name": name, "legendgroup": name, "mode": "markers", "marker": style}
        return place | named | clickable(own, name, "%{text}")

    traces = []
    for method, own in by_method(rows):
        gaps = np.full(len(own), np.nan)
        traces.append(
            {
                "x": shown("time", np.column_stack([own["start"], own["end"], gaps]).ravel()),
                "y": shown("trial", np.column_stack([own["trial"], own["trial"], gaps]).ravel()),
                "mode": "lines",
                "line": {"color": LOOKS[method].colour, "width": 3 if few else 1},
                "legendgroup": method,
                "showlegend": False,
                "hoverinfo": "skip",
            }
        )
        traces.append(ends(own, method, marker(method, 7 if few else 4)))
    if len(bad := rows[rows["status"].isin(["failed", "diverged"])]):
        cross = {"symbol": "x-thin", "size": 9 if few else 5, "line": {"color": ALARM, "width": 2}}
        traces.append(ends(bad, "Failed or diverged", cross))
    y = titled("Trial", autorange="reversed", showgrid=False, **({"dtick": 1} if len(rows) <= 6 else {}))
    return figure(traces, titled(f"Since the first trial began, in {unit}"), y, showlegend=True)
