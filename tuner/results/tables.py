"""A sweep's history as DataFrames. What does not apply is null."""

from collections.abc import Sequence
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd

from search_spaces.space import scalar
from search_spaces.sweep_file import MODEL_PREFIX
from trainables.config.run import SETTINGS, effective, value_type
from trainables.problems.metrics import METRICS
from tuner.storage.history import Row, Trial
from tuner.storage.manifest import Manifest

_FIRST = [
    *("trial", "epoch", "method", "sigma", "p", "batch_size", "gamma", "lr"),
    *("epsilon", "epsilon_nominal", "delta", "val_accuracy", "val_loss", "train_loss", "seconds", "status"),
]
# Programs read these columns by position, so a later setting comes after them.
_RELEASED = [
    *("trial", "method", "status", "batch_size", "p", "sigma", "gamma", "lr", "delta", "p_fraction", "decay"),
    *("momentum", "ema", "clip_norm"),
]
_RELEASED_METRICS = ("accuracy", "balanced_accuracy", "auc", "loss")
_LAST = [
    *(f"{rows}_{name}" for rows in ("val", "test") for name in METRICS if name not in _RELEASED_METRICS),
    *("standard_error", "smooth_score", "device", "gradients", "rows_per_second"),
]
_SETTINGS = [name for name in SETTINGS if name not in ("epsilon", "epochs")]  # those two are results here
_NUMBERS = {int: "Int64", float: "float64"}
_TYPES = {name: _NUMBERS[value_type(name)] for name in _SETTINGS if value_type(name) in _NUMBERS}
_TYPES |= {"trial": "int64", "batch_size": "int64"}  # never null


def trial_table(manifest: Manifest, trials: Sequence[Trial]) -> pd.DataFrame:
    """One row for each trial: its settings, how it ended and why, and when it ran."""
    table = _settings(manifest, trials)
    table["epochs"] = np.array([len(trial.rows) for trial in trials], dtype="int64")
    # A private search records no durations, and 0 for every time.
    table["seconds"] = np.array([np.array([row.seconds for row in t.rows], float).sum() for t in trials])
    table["repeat_of"] = pd.array([trial.repeat_of for trial in trials], dtype="Int64")
    for name in ("started", "ended"):
        times = np.array([getattr(trial, name) or None for trial in trials], dtype=float)
        table[name] = pd.to_datetime(times, unit="s", utc=True)
    if manifest.sweep.search == "budgeted":  # its ledger has only the time of its start
        table["seconds"] = np.nan
        table.loc[:, ["started", "ended"]] = pd.NaT
    table["error"] = pd.Series([trial.error for trial in trials], dtype=object)
    return table


def epoch_table(manifest: Manifest, trials: Sequence[Trial], *, repeats: bool = False) -> pd.DataFrame:
    """One row for each epoch of each trial. Only repeats have test scores."""
    settings = _settings(manifest, trials)
    if repeats:
        settings["repeat_of"] = np.array([trial.repeat_of for trial in trials], dtype="int64")
    rows = np.fromiter(chain.from_iterable(row for trial in trials for row in trial.rows), dtype=float)
    scores = pd.DataFrame(rows.reshape(-1, len(Row._fields)), columns=list(Row._fields)).astype(
        {"epoch": "int64"}
    )
    others = [name for name in METRICS if name not in manifest.sweep.metrics]
    unused = [
        *(f"val_{name}" for name in others),
        *(f"test_{name}" for name in (others if repeats else METRICS)),
    ]
    scores = scores.drop(columns=unused)
    owners = np.repeat(np.arange(len(trials)), [len(trial.rows) for trial in trials])
    table = pd.concat([scores, settings.iloc[owners].reset_index(drop=True)], axis=1)
    order = [*_FIRST, *(name for name in table.columns if name not in (*_FIRST, *_LAST)), *_LAST]
    return table[[name for name in order if name in table.columns]]


def _settings(manifest: Manifest, trials: Sequence[Trial]) -> pd.DataFrame:
    arguments = [name for name in manifest.space.entries if name.startswith(MODEL_PREFIX)]

    def record(trial: Trial) -> dict[str, Any]:
        settings = effective({"epochs": manifest.sweep.epochs} | trial.params) | {
            name: scalar(trial.params[name]) for name in arguments
        }
        solved: dict[str, Any] = {"sigma": trial.sigma, "p": trial.p} if trial.rows else {}
        solved |= {"device": trial.device, "gradients": trial.gradients}
        return (
            settings | solved | {"trial": trial.number, "status": trial.status, "delta": manifest.sweep.delta}
        )

    columns = list(dict.fromkeys([*_RELEASED, *_SETTINGS, *arguments, "device", "gradients"]))
    table = pd.DataFrame(map(record, trials), columns=columns).astype(_TYPES)
    return table.assign(**_of_fit(manifest, trials)) if manifest.sweep.search == "budgeted" else table


def _of_fit(manifest: Manifest, trials: Sequence[Trial]) -> dict[str, Any]:
    """The columns that only a fit has. `final` marks the model's own run."""
    intervals = np.array([trial.interval or (None, None) for trial in trials], dtype=float).reshape(-1, 2)
    return {
        "drift": np.array([trial.params.get("drift") for trial in trials], dtype=float),
        "score_low": intervals[:, 0],
        "score_high": intervals[:, 1],
        "final": np.array([trial.final for trial in trials], dtype=bool),
        "total_epsilon": float(manifest.sweep.window[1]),
    }
