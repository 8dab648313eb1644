"""What a ledger's events add up to: the trials, their epochs, and the time spent."""

from collections import namedtuple
from dataclasses import dataclass, field, fields, replace
from typing import Any, cast

from trainables.accounting.plan import Plan, recorded_plan
from trainables.accounting.releases import Release
from trainables.problems.metrics import METRICS
from trainables.survey.findings import Findings
from tuner.storage.ledger import Event

_COLUMNS = [
    *("epoch", "epsilon", "epsilon_nominal"),
    *(f"val_{name}" for name in METRICS),
    *("train_loss", "seconds"),
    *(f"test_{name}" for name in METRICS),
    "standard_error",  # of the sweep's metric, from the sampling of the validation rows
    "smooth_score",  # that metric's less noisy stand-in, if it has one
    "rows_per_second",  # while it trained
]
_Tuple: Any = cast(Any, namedtuple)("Row", _COLUMNS)


class Row(_Tuple):
    """One epoch of one trial, with None for what it lacks. Only repeats have test scores."""

    __slots__ = ()

    def score(self, metric: str) -> float | None:
        """The validation metric, signed so that more is better."""
        value = getattr(self, f"val_{metric}")
        return None if value is None else METRICS[metric].sign * value


@dataclass
class Trial:
    number: int
    params: dict[str, Any]  # the point of the space
    epochs: int
    repeat_of: int | None
    started: float
    rows: list[Row] = field(default_factory=list)
    class_hits: dict[int, str] = field(default_factory=dict)  # by epoch; see trainables.problems.class_hits
    status: str = "running"
    error: str | None = None
    ended: float | None = None
    # Epochs that were trained again after a checkpoint was lost, and came out differently.
    retraced: list[int] = field(default_factory=list)
    # The worker settles these before the first epoch.
    plan: Plan | None = None  # None for sgd, and in ledgers that did not record it
    sigma: float | None = None
    p: int | None = None
    last_epoch: int | None = None
    last_epsilon: float | None = None
    device: str | None = None
    gradients: str | None = None  # "fast", or "loop" for the slower one over single rows
    # With `rehearse`: whether this is a rehearsal, whose rows have the ε and σ of the run that it stands for;
    # or else the rehearsal that it trains for real.
    rehearsal: bool = False
    rehearsed_by: int | None = None
    # In a fit: the point that `params` were solved from, whether this run is the model's own, and the
    # interval around its noisy score.
    point: dict[str, Any] = field(default_factory=dict)
    final: bool = False
    interval: tuple[float, float] | None = None

    @property
    def proposed(self) -> bool:
        """Whether the search chose it, and learns from it. The others run a config again."""
        return self.repeat_of is None and self.rehearsed_by is None


@dataclass
class History:
    trials: dict[int, Trial] = field(default_factory=dict)
    rejected: list[dict[str, Any]] = field(default_factory=list)  # points whose first epoch costs too much
    lessons: list[dict[str, Any]] | None = None  # what `warm_start` taught
    time_limit_met: float | None = None  # the limit at which the search ended; a higher one reopens it
    stopped: str | None = None  # why the last session ended; None while it runs, or if it was killed
    concluded: bool = False  # whether any session has run to its end
    extended: bool = False  # whether trials were added after that, when their results could be seen
    seconds: float = 0.0  # of wall-clock time, over all sessions
    created: float = 0.0
    updated: float = 0.0
    # In a fit: all that was paid for; how many of the first were of other rows or settings; what was found.
    releases: list[Release] = field(default_factory=list)
    void: int = 0
    findings: Findings | None = None

    @property
    def final(self) -> Trial | None:
        """A fit's run of its model, once that has begun."""
        return next((trial for trial in self.trials.values() if trial.final), None)

    @property
    def searched(self) -> list[Trial]:
        """The trials that compete for the front."""
        return [trial for trial in self.real if trial.repeat_of is None]

    @property
    def real(self) -> list[Trial]:
        return [trial for trial in self.trials.values() if not trial.rehearsal]

    @property
    def rehearsals(self) -> list[Trial]:
        return [trial for trial in self.trials.values() if trial.rehearsal]

    @property
    def proposed(self) -> list[Trial]:
        return [trial for trial in self.trials.values() if trial.proposed]

    @property
    def repeats(self) -> list[Trial]:
        return [trial for trial in self.trials.values() if trial.repeat_of is not None]

    def apply(self, event: Event) -> None:
        kind, now = event["event"], event["time"]
        if kind not in ("format", "start"):
            self.seconds += max(0.0, now - self.updated)
        self.created, self.updated = self.created or now, now
        trial = self.trials.get(event.get("trial", -1))
        if kind == "epoch" and trial and event["epoch"] > (trial.rows[-1].epoch if trial.rows else 0):
            row = Row._make(map(event.get, Row._fields))
            trial.rows.append(row._replace(epsilon=event["epsilon_if_real"]) if trial.rehearsal else row)
            trial.sigma, trial.p = event["sigma"], event["p"]
            trial.last_epoch, trial.last_epsilon = event["last_epoch"], event["last_epsilon"]
            trial.device, trial.gradients = event.get("device"), event.get("gradients")
            if hits := event.get("class_hits"):
                trial.class_hits[event["epoch"]] = hits
            if plan := event.get("plan"):
                trial.plan = recorded_plan(plan)
            if "score_low" in event:
                trial.interval = event["score_low"], event["score_high"]
        elif kind == "trial":
            number = event["trial"]
            kinds = {
                key: event[key] for key in ("rehearsal", "rehearsed_by", "point", "final") if key in event
            }
            self.trials[number] = Trial(
                number, event["params"], event["epochs"], event["repeat_of"], now, **kinds
            )
            self.extended = self.concluded
        elif kind == "end" and trial:
            trial.status, trial.error, trial.ended = event["status"], event["error"], now
        elif kind == "retraced" and trial:
            trial.retraced.append(event["epoch"])
        elif kind == "charge":
            self.releases.append(
                Release(**{f.name: event[f.name] for f in fields(Release) if f.name in event})
            )
        elif kind == "answer":
            self.releases[event["release"]] = replace(self.releases[event["release"]], answer=event["answer"])
        elif kind == "void":
            self.void, self.findings = len(self.releases), None
        elif kind == "findings":
            self.findings = Findings(**{f.name: event[f.name] for f in fields(Findings)})
        elif kind == "time_up":
            self.time_limit_met = event["time_limit"]
        elif kind == "rejected":
            self.rejected.append(event["params"])
        elif kind == "warm_start":
            self.lessons = event["lessons"]
        elif kind == "start":
            self.stopped = None
            self.seconds += event["setup_seconds"]
        elif kind == "stop":
            self.stopped = event["reason"]
            self.concluded |= self.stopped != "interrupted"
