"""The public `Sweep`: the results in a sweep's folder, from Python."""

import math
import os
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Self

import pandas as pd

from trainables.errors import UserError, did_you_mean
from tuner.reports import export
from tuner.results import front, tables
from tuner.results.records import Records

if TYPE_CHECKING:
    import optuna

    from dashboards.plots import Plots


class Sweep:
    """The results of a sweep, finished or not. Get one from `tuner.run` or `tuner.load`."""

    def __init__(self, records: Records) -> None:
        self._records = records

    def __repr__(self) -> str:
        held = (
            "a private search" if self._records.private else f"{len(self._records.history.searched)} trials"
        )
        return f"<Sweep in {self.folder}: {held}>"

    @property
    def folder(self) -> Path:
        return self._records.folder

    @property
    def results(self) -> pd.DataFrame:
        """One row for each epoch of each trial of the search."""
        return self._records.results.copy()

    @property
    def repeats(self) -> pd.DataFrame:
        """The same for the fresh-seed runs that confirm the front, with `repeat_of` and test scores."""
        return self._records.repeats.copy()

    @property
    def trials(self) -> pd.DataFrame:
        """One row for each trial and each repeat, with `error` for those that failed."""
        return tables.trial_table(self._records.manifest, list(self._records.history.trials.values()))

    @cached_property
    def study(self) -> "optuna.Study":
        """An in-memory study whose objectives are the validation metric and ε."""
        from tuner.reports.study import build_study

        return build_study(self._records.manifest, self._records.history.searched)

    @property
    def plot(self) -> "Plots":
        """The dashboard's figures, as of now: `sweep.plot.front()`, `sweep.plot.by_epoch()` and so on."""
        from dashboards.plots import Plots
        from tuner.reports.pages import view_of

        return Plots(view_of(self._records))

    def front(self, method: str | None = None) -> pd.DataFrame:
        """The rows that no other beats in both ε and the metric, overall or among one method's.

        `epsilon` is one run's. `composed_epsilon` is the whole sweep's, on the terms in `composed_note`.
        """
        records, results = self._records, self._records.results
        if method is not None:
            if method not in (methods := records.manifest.space.methods):
                raise UserError(f"This sweep has no method {method}. {did_you_mean(method, methods)}")
            results = results[results["method"] == method]
        cost = records.cost
        return front.front(results, records.repeats, records.manifest.sweep.metric).assign(
            composed_epsilon=math.nan if cost.epsilon is None else cost.epsilon,
            composed_note=" ".join([cost.headline, *cost.conditions]),
        )

    def export(self, epsilon: float) -> str:
        """The best config within a budget, as the YAML that `d2p2 train` takes."""
        return export.config_of(self._records, self._records.offer(epsilon))

    def refresh(self) -> Self:
        """Catch up with a sweep that is still running."""
        if self._records.refresh():
            self.__dict__.pop("study", None)
        return self


def load(folder: str | os.PathLike[str]) -> Sweep:
    """Open a sweep folder."""
    return Sweep(Records(Path(folder).expanduser()))
