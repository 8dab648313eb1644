"""Track the trials that workers are running: build each one's job, and handle its results or its death."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from trainables.errors import UserError
from tuner.cluster.checkpoints import Checkpoints
from tuner.console import Progress
from tuner.formatting import duration
from tuner.runners.tune.driving import Decider, Watcher
from tuner.storage.history import Trial


@dataclass
class _Attempt:
    trial: Trial
    began: float | None = None  # when it got its worker
    kill: Callable[[], None] | None = None


class Attempts:
    """The running attempts, by Tune's trial id. A trial that is retried has a new attempt, under a new id."""

    def __init__(
        self, controller: Decider, checkpoints: Checkpoints, progress: Progress, monitor: Watcher
    ) -> None:
        self._controller, self._checkpoints, self._progress = controller, checkpoints, progress
        self._monitor = monitor
        self._attempts: dict[str, _Attempt] = {}

    def assign(self, key: str) -> dict[str, Any] | None:
        """A worker's job, if a trial should start now."""
        controller = self._controller
        if len(controller.running) >= controller.workers or (trial := controller.next()) is None:
            return None
        self._attempts[key] = _Attempt(trial)
        self._monitor.update()
        place = {"store": self._checkpoints.location, "checkpoint": self._checkpoints.name(trial.number)}
        return controller.job(trial) | place

    def began(self, key: str, kill: Callable[[], None]) -> None:
        if attempt := self._attempts.get(key):
            attempt.began, attempt.kill = time.monotonic(), kill

    def report(self, key: str, result: dict[str, Any]) -> bool:
        """Whether the attempt should go on."""
        if key not in self._attempts:
            return False
        if halt := result.get("halt"):
            raise UserError(f"{halt}\nEvery finished epoch is saved, and the same command resumes the sweep.")
        for notice in result.get("notices", ()):
            self._progress.warn(notice, once=notice)
        if reason := result.get("unsaved"):
            cause = f"A worker cannot write to {self._checkpoints.location} ({reason})"
            self._progress.warn(self._checkpoints.lacking(cause), once="checkpoints")
        trial = self._attempts[key].trial
        going = self._controller.report(trial, result["rows"], result["ended"], result["error"])
        if not going:
            self._close(key)
        self._monitor.update()
        return going

    def died(self, key: str) -> None:
        if key in self._attempts:
            trial = self._attempts[key].trial
            self._controller.lost(trial)
            self._close(key)
            if trial.status == "running":
                self._progress.say(f"Trial {trial.number} lost its process or its node, and will be retried.")
            self._monitor.update()

    def end_overdue(self) -> None:
        limit = self._controller.manifest.sweep.trial_time_limit
        if limit is None:
            return
        now = time.monotonic()
        for key, attempt in list(self._attempts.items()):
            if attempt.began and attempt.kill and now - attempt.began > limit:
                error = f"It ran past trial_time_limit, {duration(limit)}, and was ended."
                self.report(key, {"rows": [], "ended": "failed", "error": error})
                attempt.kill()

    def _close(self, key: str) -> None:
        trial = self._attempts.pop(key).trial
        if trial.status != "running":
            self._checkpoints.drop(trial.number)
