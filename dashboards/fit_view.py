"""`FitView`: the snapshot of one fit that its page is drawn from. It holds releases only, and no time."""

from collections.abc import Mapping
from dataclasses import dataclass

from dashboards.labels import Column
from dashboards.view import State


@dataclass(frozen=True)
class Score:
    """A noisy score with its interval, and the ε of its run's training alone."""

    value: float
    low: float
    high: float
    epsilon: float


@dataclass(frozen=True)
class Run:
    """A trial, or the training of the model."""

    number: int
    is_model: bool
    method: str
    settings: Mapping[str, str]  # as text, by heading; every run has the same headings
    score: Score | None


@dataclass(frozen=True)
class Charge:
    """What one release cost."""

    what: str
    stage: str  # survey, trial, score or model
    share: float  # of the budget's μ²


@dataclass(frozen=True)
class FitView:
    name: str
    state: State
    facts: Mapping[str, str]  # for the heading
    guarantee: str  # the statement's first sentence
    warnings: tuple[str, ...]
    epsilon: float  # of the whole fit
    metric: Column
    baseline: float | None  # the score of guessing
    held_out: bool  # whether the model was scored on rows that it did not train on
    runs: tuple[Run, ...]
    charges: tuple[Charge, ...]
    classes: Mapping[str, float]  # the noisy share of each
    columns: tuple[Mapping[str, str], ...]  # the name, type and detail of each
    notes: tuple[str, ...]

    @property
    def model(self) -> Run | None:
        return next((run for run in self.runs if run.is_model), None)

    @property
    def trials(self) -> list[Run]:
        return [run for run in self.runs if not run.is_model]
