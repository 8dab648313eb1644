"""`View`: the snapshot of one sweep that every figure and page is drawn from."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dashboards.labels import Column
from dashboards.rounding import shown_epsilon

NOT_PRIVATE = "sgd"
_USUAL_BUDGETS = (0.5, 1.0, 2.0, 4.0, 8.0)


@dataclass(frozen=True)
class Metric:
    name: str
    label: str
    sign: int  # times a score, more is better
    limits: tuple[float, float]  # the least and the most that a score can be

    @property
    def column(self) -> str:
        return f"val_{self.name}"


@dataclass(frozen=True)
class Setting:
    """A setting that the sweep varies, named as its column in the tables."""

    name: str
    ends: tuple[float, float] | None = None  # None if its values are not numbers
    log: bool = False
    listed: int = 0  # how many values were listed; 0 for a range
    open_ends: tuple[bool, bool] = (True, True)  # whether a value beyond each end would be valid


@dataclass(frozen=True)
class State:
    name: str  # running, silent, finished, interrupted or failed
    detail: str = ""


@dataclass(frozen=True)
class Total:
    """What all the runs cost together, in words."""

    headline: str
    conditions: tuple[str, ...]


@dataclass(frozen=True)
class Validation:
    """The validation rows. A sweep from before these were recorded has no baseline and no classes."""

    baseline: float | None  # the score of guessing
    classes: tuple[tuple[str, int], ...]  # the name and count of each that has a row, rarest first
    # A person's rows may all be right or wrong together, which would multiply a score's variance by this.
    rows_per_person: float


@dataclass(frozen=True, eq=False)
class View:
    """A snapshot. Its tables have the columns of `Sweep.results`, `.repeats`, `.trials` and `.front()`."""

    name: str
    export_command: str  # quoted for a shell, and complete but for its options
    dataset: str
    model: str
    n: int
    people: bool  # whether n counts people, and not rows
    validation: Validation
    classes: int
    delta: float
    window: tuple[float, float]
    metric: Metric
    methods: tuple[str, ...]
    settings: tuple[Setting, ...]
    main_settings: tuple[str, ...]  # those that are shown even if the sweep does not vary them
    columns: Mapping[str, Column]  # the labels and formats of metrics and settings
    curves: tuple[str, ...]  # the columns that can be drawn by epoch
    page_curves: tuple[str, ...]  # of those, the ones that the page draws
    total: Total
    state: State
    planned_trials: int | None
    elapsed: str
    updated: float
    fingerprint: str = field(repr=False)  # a hash of the training rows: compared, and never shown
    results: pd.DataFrame = field(repr=False)
    repeats: pd.DataFrame = field(repr=False)
    trials: pd.DataFrame = field(repr=False)
    front: pd.DataFrame = field(repr=False)
    method_fronts: Mapping[str, pd.DataFrame] = field(repr=False)
    # What `export` gives, by rising ε. `config` is its YAML, and `class_hits` its right answers by class.
    offers: pd.DataFrame = field(repr=False)

    def column(self, name: str) -> Column:
        """A column that is not in `columns`, such as an argument of the model, goes by its own name."""
        return self.columns.get(name) or Column(name, name, name)

    @property
    def score(self) -> Column:
        """The column of the sweep's metric."""
        return self.columns[self.metric.column]

    @cached_property
    def points(self) -> pd.DataFrame:
        """The epochs that compete for the front, with only the columns that place them."""
        rows = self.results
        usable = rows["epsilon"].notna() & rows[self.metric.column].notna() & (rows["status"] != "diverged")
        scores = [name for name in rows.columns if name.startswith("val_")]
        return rows.loc[usable, ["trial", "epoch", "method", "epsilon", "standard_error", *scores]]

    @cached_property
    def method_points(self) -> dict[str, pd.DataFrame]:
        """`points`, for each private method."""
        return {method: self.points[self.points["method"] == method] for method in self.method_fronts}

    @cached_property
    def finals(self) -> pd.DataFrame:
        """The last epoch of each trial of the search that has one."""
        return self.results.drop_duplicates("trial", keep="last")

    @cached_property
    def ceiling(self) -> pd.Series | None:
        """The best epoch that was trained without privacy."""
        rows = self.results[self.results["method"] == NOT_PRIVATE]
        scores = (self.metric.sign * rows.loc[rows["status"] != "diverged", self.metric.column]).dropna()
        return None if scores.empty else rows.loc[[scores.idxmax()]].iloc[0]

    @cached_property
    def span(self) -> tuple[float, float]:
        """The budgets of interest or, if all the results cost more, those that the results cover."""
        if self.front.empty or self.front["epsilon"].iloc[0] <= self.window[1]:
            return self.window
        return float(self.front["epsilon"].iloc[0]), float(self.front["epsilon"].iloc[-1])

    @property
    def grid(self) -> NDArray[np.float64]:
        """The budgets over which a front is averaged."""
        return np.geomspace(*self.span, 21)

    @property
    def budgets(self) -> list[float]:
        """Those at which methods are compared: the usual five, and any end of the window beyond them."""
        beyond = [end for end in self.window if not _USUAL_BUDGETS[0] <= end <= _USUAL_BUDGETS[-1]]
        return sorted({*_USUAL_BUDGETS, *map(shown_epsilon, beyond)})


def within(front: pd.DataFrame, budget: float) -> pd.Series | None:
    """The best row of a front that costs no more than the budget."""
    affordable = front[front["epsilon"] <= budget]
    return None if affordable.empty else affordable.iloc[-1]
