"""The page's table of trials, and the curves behind its rows."""

import base64
from typing import Any

import numpy as np
import pandas as pd

from dashboards.figures.epochs import fresh_series
from dashboards.rounding import shown, shown_epsilons
from dashboards.view import View

_NOT_SETTINGS = ["trial", "method", "status", "epochs", "seconds", "repeat_of", "started", "ended", "error"]


def trial_table(view: View) -> dict[str, Any]:
    """Columns of values, a row for each trial as of its last epoch. A constant column is stored once."""
    score = view.metric.column
    last = pd.concat([view.finals, view.repeats.drop_duplicates("trial", keep="last")]).set_index("trial")
    last = last.reindex(view.trials["trial"])
    settings = list(dict.fromkeys([*view.main_settings, *view.trials.columns.drop(_NOT_SETTINGS)]))
    values = {name: _plain(view.trials[name]) for name in ["trial", "method", "status", *settings]}
    values |= {name: _plain(view.trials[name]) for name in ("repeat_of", "error")}
    values |= {name: shown(name, last[name]) for name in ("epsilon", score)}
    values["epoch"] = last["epoch"].fillna(0).astype(int).tolist()
    values["seconds"] = view.trials["seconds"].round(1).tolist()
    values["on_front"] = view.trials["trial"].isin(view.front["trial"]).tolist()

    varied = [s.name for s in view.settings if s.name not in ("method", "p_fraction")]
    listed = ["trial", "method", "status", "epoch", "epsilon", score, *view.main_settings, *varied, "seconds"]
    headings = {"trial": "Trial", "method": "Method", "status": "Status", "epoch": "Epochs"}
    headings |= {"seconds": "Seconds", score: view.score.label.replace("Validation", "Val.")}
    return {
        "rows": len(view.trials),
        "values": {name: column[:1] if len(set(column)) == 1 else column for name, column in values.items()},
        "listed": {name: headings.get(name, view.column(name).label) for name in listed},
        "settings": settings,
        "mainSettings": view.main_settings,
    }


def curves(view: View, only: int | None = None) -> dict[str, Any]:
    """Each trial's own curves end to end, as 32-bit floats, and the bands of those that were rerun.

    A rounded-up ε has four digits and such a float keeps seven, so the page gets it back exactly.
    """
    columns = view.page_curves
    rows = pd.concat([table[["trial", "epoch", *columns]] for table in (view.results, view.repeats)])
    rerun = view.repeats["repeat_of"].unique().tolist()
    if only is not None:
        rows, rerun = rows[rows["trial"] == only], [trial for trial in rerun if trial == only]
    rows = rows.assign(epsilon=shown_epsilons(rows["epsilon"]))
    lengths = rows.groupby("trial")["epoch"].max()
    places = rows["trial"].map(lengths.cumsum() - lengths) + rows["epoch"] - 1

    def packed(column: str) -> str:
        floats = np.full(lengths.sum(), np.nan, dtype="<f4")
        with np.errstate(over="ignore"):
            floats[places.to_numpy(dtype=int)] = rows[column]
        return base64.b64encode(floats.tobytes()).decode()

    return {
        "trials": lengths.index.tolist(),
        "lengths": lengths.tolist(),
        "own": {column: packed(column) for column in columns},
        "fresh": {trial: {name: fresh_series(view, trial, name) for name in columns[:2]} for trial in rerun},
    }


def _plain(column: pd.Series) -> list[Any]:
    return column.astype(object).where(column.notna(), None).tolist()
