"""A config's curves over its fresh-seed runs."""

import pandas as pd

from dashboards.view import View


def fresh_runs(view: View, trial: int) -> pd.DataFrame:
    """The run that the search picked is left out: it was picked for being lucky."""
    return view.repeats[(view.repeats["repeat_of"] == trial) & (view.repeats["status"] != "diverged")]


def band(runs: pd.DataFrame, column: str) -> pd.DataFrame:
    """By epoch: the mean, min and max over runs, and how many there were."""
    epochs = runs[column].groupby(runs["epoch"].to_numpy())
    high = epochs.max()
    # Seeds share one ε, and averaging equal floats can land just under it.
    mean = high if column == "epsilon" else epochs.mean()
    return pd.DataFrame({"mean": mean, "min": epochs.min(), "max": high, "count": epochs.count()})
