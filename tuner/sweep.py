"""The public `Sweep`: the results in a sweep's folder, from Python."""

import math
import os
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Self

import pandas as pd

from trainables.errors import UserError, did_you_mean
from tuner.reports import export
from tuner.reports.pages import view_of
from tuner.results import front, tables
from tuner.results.fit import figures_of
from tuner.results.records import Records
from tuner.storage.folder import MODEL

if TYPE_CHECKING:
    import optuna

    from dashboards.plots import Plots
    from trainables.models.predictor import Predictor


class Sweep:
    """The results of a sweep, finished or not. Get one from `tuner.run` or `tuner.load`.

    Example:
        ```python
        sweep = tuner.load("runs/demo")
        sweep.front()[["epsilon", "val_accuracy", "method"]]
        config = sweep.export(epsilon=3)
        ```
    """

    def __init__(self, records: Records) -> None:
        self._records = records

    def __repr__(self) -> str:
        if self._records.private:
            return f"<Sweep in {self.folder}: a private search>"
        return f"<Sweep in {self.folder}: {len(self._records.history.searched)} trials>"

    @property
    def folder(self) -> Path:
        """The folder that holds the sweep's ledger and dashboard."""
        return self._records.folder

    @property
    def results(self) -> pd.DataFrame:
        """A table with one row for each epoch of each trial of the search.

        It has `trial`, `epoch`, `status`, the settings, the `epsilon` spent so far, and a `val_` column for
        each metric. What does not apply is null. If anything about the data weakens ε, a column `warnings`
        says what. The table is a copy, so it is safe to change.

        Example:
            ```python
            sweep.results.query("epsilon <= 2").nlargest(3, "val_accuracy")
            ```
        """
        return self._records.with_warnings(self._records.results)

    @property
    def repeats(self) -> pd.DataFrame:
        """A table like `results`, of the fresh-seed runs that confirm the front.

        It adds `repeat_of`, the trial that each run repeats, and a `test_` column for each metric.

        Example:
            ```python
            sweep.repeats.groupby(["repeat_of", "epoch"])["test_accuracy"].mean()
            ```
        """
        return self._records.with_warnings(self._records.repeats)

    @property
    def trials(self) -> pd.DataFrame:
        """A table with one row for each trial and each repeat: its settings, `status`, times and `error`.

        Example:
            ```python
            sweep.trials.query("status == 'failed'")["error"]
            ```
        """
        return tables.trial_table(self._records.manifest, self._records.history.real)

    @property
    def rehearsals(self) -> pd.DataFrame:
        """A table like `results`, of the cheap runs that `rehearse` screens configs with.

        Its settings and `epsilon_if_real` are those of the real run that each stands for.

        Example:
            ```python
            sweep.rehearsals.nlargest(3, "val_accuracy")
            ```
        """
        table = tables.epoch_table(self._records.manifest, self._records.history.rehearsals)
        return table.drop(columns="epsilon_nominal").rename(columns={"epsilon": "epsilon_if_real"})

    @cached_property
    def study(self) -> "optuna.Study":
        """The search as an in-memory Optuna study, whose objectives are the validation metric and ε.

        Example:
            ```python
            [trial.params for trial in sweep.study.best_trials]
            ```
        """
        from tuner.reports.study import build_study  # Optuna is slow to import

        return build_study(self._records.manifest, self._records.history.searched)

    @property
    def plot(self) -> "Plots":
        """The dashboard's figures, as of now.

        Raises:
            UserError: This is a private search or a fit, which has one result and no front to plot.

        Example:
            ```python
            sweep.plot.front().show()
            ```
        """
        from dashboards.plots import Plots  # Plotly is slow to import

        return Plots(view_of(self._records))

    def front(self, method: str | None = None) -> pd.DataFrame:
        """Find the rows of `results` that no other beats in both ε and the metric.

        Args:
            method: Compare only this method's rows, such as `"dpsgd"`; by default, all rows.

        Returns:
            The rows by rising ε, with the scores of their fresh seeds in the `confirmed_` columns.
            `epsilon` is one run's. `composed_epsilon` is the whole sweep's, on the terms in `composed_note`.

        Raises:
            UserError: The sweep does not have this method.

        Example:
            ```python
            sweep.front("d2p2")[["epsilon", "val_accuracy"]]
            ```
        """
        records, results = self._records, self._records.candidates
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
        """Choose the best config within a privacy budget.

        Args:
            epsilon: The most ε that one training run of the config may spend.

        Returns:
            The config, as the YAML that `d2p2 train` takes.

        Raises:
            UserError: The budget is not above 0, or no result fits within it, or this is a fit.

        Example:
            ```python
            Path("best.yaml").write_text(sweep.export(epsilon=3), encoding="utf-8")
            ```
        """
        return export.config_of(self._records, self._records.offer(epsilon))

    def refresh(self) -> Self:
        """Read what a running sweep has added since it was loaded.

        Returns:
            This same sweep.

        Raises:
            UserError: The folder's files are gone or damaged.

        Example:
            ```python
            sweep.refresh().front()
            ```
        """
        if self._records.refresh():
            self.__dict__.pop("study", None)
        return self


class Fit(Sweep):
    """A model within one privacy budget, with the noisy trials that chose it. Get one from `tuner.fit`.

    Reading a figure of a fit that has no model yet raises `UserError`.

    `results` and `trials` have a row for each trial and one for the model, with no times. They add `drift`,
    `score_low`, `score_high`, `final` (true for the model) and `total_epsilon`; a row's `epsilon` is that of
    its training alone. `front()` has the model's row, and `study` has the trials, with the score as its one
    objective. `export` and `plot` raise `UserError`: the model is trained, and the dashboard has the figure.

    Example:
        ```python
        fitted = tuner.load("runs/patients")
        print(fitted.epsilon, fitted.score_low, fitted.score_high)
        fitted.model.predict("new_patients.csv")
        ```
    """

    def __repr__(self) -> str:
        return f"<Fit in {self.folder}>"

    @property
    def epsilon(self) -> float:
        """The ε of all that the folder holds outside `owner-only/`."""
        return figures_of(self._records)["epsilon"]

    @property
    def delta(self) -> float:
        """The δ that goes with `epsilon`."""
        return figures_of(self._records)["delta"]

    @property
    def metric(self) -> str:
        """What `score` measures."""
        return figures_of(self._records)["metric"]

    @property
    def score(self) -> float:
        """The model's noisy score."""
        return figures_of(self._records)["score"]

    @property
    def score_low(self) -> float:
        """The low end of an interval that holds the score on new rows about nine times in ten."""
        return figures_of(self._records)["score_low"]

    @property
    def score_high(self) -> float:
        """The high end of that interval."""
        return figures_of(self._records)["score_high"]

    @cached_property
    def model(self) -> "Predictor":
        """The model, with its preprocessing."""
        from trainables.models.predictor import load_model  # imports torch

        return load_model(self.folder / MODEL)


def opened(records: Records) -> Sweep:
    return Fit(records) if records.budgeted else Sweep(records)


def load(folder: str | os.PathLike[str]) -> Sweep:
    """Open a sweep's folder, even while the sweep runs. This needs neither torch, Ray nor the data.

    Args:
        folder: A folder that `tuner.run`, `d2p2 run` or `d2p2 fetch` wrote.

    Returns:
        The results so far. `Sweep.refresh` reads any later ones.

    Raises:
        UserError: The folder holds no sweep, is damaged, or is from a newer version of d2p2-tune.

    Example:
        ```python
        sweep = tuner.load("runs/demo")
        ```
    """
    return opened(Records(Path(folder).expanduser()))
