"""What the runner needs of whatever decides the trials: a sweep's controller, or a fit's."""

from typing import Any, Protocol

from tuner.storage.history import Trial
from tuner.storage.manifest import Manifest


class Decider(Protocol):
    manifest: Manifest
    workers: int
    running: dict[int, Trial]
    fatal: str | None  # why nothing more may start

    def next(self) -> Trial | None:
        """The trial to start now. With None, all is over as soon as nothing is running."""

    def job(self, trial: Trial) -> dict[str, Any]:
        """What its worker needs, as JSON values. `owner` tells its checkpoint from any other's."""

    def report(self, trial: Trial, rows: list[dict[str, Any]], ended: str | None, error: str | None) -> bool:
        """Record a worker's result, and say whether the trial should go on."""

    def lost(self, trial: Trial) -> None:
        """The trial's process or node has died."""


class Watcher(Protocol):
    def update(self) -> None:
        """Show what has changed."""
