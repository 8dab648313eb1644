"""The dashboard's figures, for notebooks."""

import warnings
from collections.abc import Collection, Sequence
from typing import Any

from plotly.graph_objects import Figure

from dashboards.contents import opening_budget, with_unique_names
from dashboards.figures import epochs, front, importance, parallel, progress, settings, timeline
from dashboards.figures.parts import Spec
from dashboards.findings.mismatches import mismatches
from dashboards.theme import template
from dashboards.view import View


class Plots:
    """The dashboard's figures, as Plotly figures. Get this from `Sweep.plot`.

    Example:
        ```python
        tuner.load("runs/demo").plot.front().write_html("front.html")
        ```
    """

    def __init__(self, view: View) -> None:
        self._view = view

    def front(self, *others: "Plots", epsilon: float | None = None) -> Figure:
        """Draw the best score at each ε, overall and for each method.

        Args:
            *others: The `plot` of each other sweep to overlay. If they are not comparable, this warns.
            epsilon: A budget to mark, with the config that `export` gives for it.

        Returns:
            A Plotly figure.

        Raises:
            TypeError: One of `others` is not a sweep's `plot`.
            ValueError: The budget is not above 0.

        Example:
            ```python
            first.plot.front(second.plot, epsilon=3)
            ```
        """
        view, *rest = self._overlaid(others)
        return _figure(front.front(view, rest, _budget(epsilon)))

    def by_epoch(self, y: str | None = None, *, epsilon: float | None = None) -> Figure:
        """Draw each method's best config within a budget, with the mean and range of its fresh seeds.

        Args:
            y: The `val_` column of a metric, `train_loss` or `epsilon`; by default, the sweep's metric.
            epsilon: The budget; by default, a round one in the middle of the sweep's range.

        Returns:
            A Plotly figure.

        Raises:
            ValueError: There is no such column, or the budget is not above 0.

        Example:
            ```python
            sweep.plot.by_epoch("val_loss", epsilon=2)
            ```
        """
        budget = _budget(epsilon) or opening_budget(self._view)
        (spec,) = epochs.by_epoch(self._view, [self._column(y)], budget).values()
        return _figure(spec)

    def by_setting(self, setting: str, y: str | None = None) -> Figure:
        """Draw each trial's last epoch against a setting.

        Args:
            setting: `sigma`, `p`, `batch_size`, `gamma`, `lr`, or any other number that was searched.
            y: The `val_` column of a metric, `train_loss` or `epsilon`; by default, the sweep's metric.

        Returns:
            A Plotly figure.

        Raises:
            ValueError: The sweep has no such setting or column.

        Example:
            ```python
            sweep.plot.by_setting("sigma", "epsilon")
            ```
        """
        _check("setting", setting, settings.setting_names(self._view))
        return _figure(settings.by_setting(self._view, setting, self._column(y)))

    def trial(self, number: int, y: str | None = None) -> Figure:
        """Draw one trial by epoch, with its fresh seeds if it was rerun.

        Args:
            number: The trial, as in the `trial` column of the tables.
            y: The `val_` column of a metric, `train_loss` or `epsilon`; by default, the sweep's metric.

        Returns:
            A Plotly figure.

        Raises:
            ValueError: The sweep has no such trial or column.

        Example:
            ```python
            sweep.plot.trial(7)
            ```
        """
        if not (self._view.trials["trial"] == number).any():
            raise ValueError(f"This sweep has no trial {number!r}. Its `trials` table lists them.")
        return _figure(epochs.trial(self._view, number, self._column(y)))

    def importance(self) -> Figure:
        """Draw how much each setting matters at equal ε. This needs 10 private trials that have ended.

        Returns:
            A Plotly figure.

        Example:
            ```python
            sweep.plot.importance()
            ```
        """
        return _figure(importance.importance(self._view))

    def parallel(self) -> Figure:
        """Draw the trials in parallel coordinates, with those nearest the front in colour.

        Returns:
            A Plotly figure.

        Example:
            ```python
            sweep.plot.parallel()
            ```
        """
        return _figure(parallel.parallel(self._view))

    def progress(self, *others: "Plots", measure: str = "front_score") -> Figure:
        """Draw how the front improved with training time.

        Args:
            *others: The `plot` of each other sweep to overlay. If they are not comparable, this warns.
            measure: `front_score`, the best score averaged over the budgets, or `hypervolume`.

        Returns:
            A Plotly figure.

        Raises:
            TypeError: One of `others` is not a sweep's `plot`.
            ValueError: There is no such measure.

        Example:
            ```python
            first.plot.progress(second.plot, measure="hypervolume")
            ```
        """
        _check("measure", measure, progress.MEASURES)
        view, *rest = self._overlaid(others)
        return _figure(progress.progress(view, rest)[measure])

    def timeline(self) -> Figure:
        """Draw when each trial ran, and how it ended.

        Returns:
            A Plotly figure.

        Example:
            ```python
            sweep.plot.timeline()
            ```
        """
        return _figure(timeline.timeline(self._view))

    def _column(self, y: str | None) -> str:
        column = self._view.metric.column if y is None else y
        _check("y", column, self._view.curves)
        return column

    def _overlaid(self, others: Sequence[Any]) -> list[View]:
        if not all(isinstance(other, Plots) for other in others):
            raise TypeError("To overlay a sweep, give its `plot`, as in `first.plot.front(second.plot)`.")
        views = with_unique_names([plots._view for plots in (self, *others)])
        for mismatch in mismatches(views):
            warnings.warn(mismatch, stacklevel=3)
        return views


def _check(name: str, value: str, options: Collection[str]) -> None:
    if value not in options:
        choices = ", ".join(options) or "none"
        raise ValueError(f"{name} cannot be {value!r} in this sweep. Choose from: {choices}.")


def _budget(epsilon: float | None) -> float | None:
    if epsilon is not None and not epsilon > 0:
        raise ValueError(f"The budget must be above 0, not {epsilon:g}.")
    return epsilon


def _figure(spec: Spec) -> Figure:
    return Figure(spec["data"], spec["layout"] | {"template": template("light")})
