"""Downsample large tables, so that a browser can draw them. Points on a front are always kept."""

import numpy as np
import pandas as pd

from dashboards.view import View

MOST_POINTS = 2500
MOST_TRIALS = 600


def faint_points(view: View) -> pd.DataFrame:
    """A sample of the points that are on no method's front."""
    fronts = [front[["trial", "epoch"]] for front in view.method_fronts.values()]
    if not fronts:
        return view.points
    places = pd.MultiIndex.from_frame(view.points[["trial", "epoch"]])
    return thinned(view.points[~places.isin(pd.MultiIndex.from_frame(pd.concat(fronts)))], MOST_POINTS)


def thinned(rows: pd.DataFrame, most: int) -> pd.DataFrame:
    """A sample by a hash of trial and epoch, so that a live page shows much the same one each time."""
    if len(rows) <= most:
        return rows
    lots = pd.util.hash_pandas_object(rows.filter(["trial", "epoch"]), index=False).to_numpy()
    return rows.iloc[np.sort(np.argpartition(lots, most)[:most])]


def thinned_trials(view: View, rows: pd.DataFrame, most: int = MOST_TRIALS) -> pd.DataFrame:
    """Of a table with a row for each trial: those on the front, and up to `most` others."""
    kept = rows["trial"].isin(view.front["trial"])
    return pd.concat([rows[kept], thinned(rows[~kept], most)]).sort_index()
