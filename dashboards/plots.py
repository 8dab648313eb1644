"""The dashboard's figures, for notebooks."""

import warnings
from collections.abc import Collection, Sequence
from typing import Any

from plotly.graph_objects import Figure

from dashboards.contents import opening_budget, told_apart
from dashboards.figures import epochs, front, importance, parallel, progress, settings, timeline
from dashboards.figures.parts import Spec
from dashboards.findings.mismatches import mismatches
from dashboards.theme import template
from dashboards.view import View

_CURVES = ("val_accuracy", "val_balanced_accuracy", "val_auc", "val_loss", "train_loss", "epsilon")


class Plots:
    """Each method returns a Plotly figure. `y` is a column of the results: by default, the sweep's metric."""

    def __init__(self, view: View) -> None:
        self._view = view

    def front(self, *others: "Plots", epsilon: float | None = None) -> Figure:
        """The fronts, overall and by method. `epsilon` marks a budget and the config that it buys."""
        view, *rest = self._overlaid(others)
        return _figure(front.front(view, rest, _budget(epsilon)))

    def by_epoch(self, y: str | None = None, *, epsilon: float | None = None) -> Figure:
        """Each method's best config within a budget, with the mean and range of its fresh seeds."""
        budget = _budget(epsilon) or opening_budget(self._view)
        (spec,) = epochs.by_epoch(self._view, [self._column(y)], budget).values()
        return _figure(spec)

    def by_setting(self, setting: str, y: str | None = None) -> Figure:
        """Each trial's last epoch against a setting, such as `sigma`, `p`, `batch_size`, `gamma` or `lr`."""
        _check("setting", setting, settings.setting_names(self._view))
        return _figure(settings.by_setting(self._view, setting, self._column(y)))

    def trial(self, number: int, y: str | None = None) -> Figure:
        """One trial by epoch, with its fresh seeds if it was rerun."""
        if not (self._view.trials["trial"] == number).any():
            raise ValueError(f"This sweep has no trial {number!r}. Its `trials` table lists them.")
        return _figure(epochs.trial(self._view, number, self._column(y)))

    def importance(self) -> Figure:
        """Which settings matter at equal ε."""
        return _figure(importance.importance(self._view))

    def parallel(self) -> Figure:
        """Parallel coordinates, with the trials nearest the front in colour."""
        return _figure(parallel.parallel(self._view))

    def progress(self, *others: "Plots", measure: str = "front_score") -> Figure:
        """`front_score` or `hypervolume` against training time."""
        _check("measure", measure, progress.MEASURES)
        view, *rest = self._overlaid(others)
        return _figure(progress.progress(view, rest)[measure])

    def timeline(self) -> Figure:
        """When each trial ran."""
        return _figure(timeline.timeline(self._view))

    def _column(self, y: str | None) -> str:
        column = self._view.metric.column if y is None else y
        _check("y", column, _CURVES)
        return column

    def _overlaid(self, others: Sequence[Any]) -> list[View]:
        if not all(isinstance(other, Plots) for other in others):
            raise TypeError("To overlay a sweep, give its `plot`, as in `first.plot.front(second.plot)`.")
        views = told_apart([plots._view for plots in (self, *others)])
        for mismatch in mismatches(views):
            warnings.warn(mismatch, stacklevel=3)
        return views


def _check(name: str, value: str, options: Collection[str]) -> None:
    if value not in options:
        raise ValueError(
            f"{name} cannot be {value!r} in this sweep. Choose from: {', '.join(options) or 'none'}."
        )


def _budget(epsilon: float | None) -> float | None:
    if epsilon is not None and not epsilon > 0:
        raise ValueError(f"The budget must be above 0, not {epsilon:g}.")
    return epsilon


def _figure(spec: Spec) -> Figure:
    return Figure(spec["data"], spec["layout"] | {"template": template("light")})
