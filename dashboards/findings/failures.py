"""Trials that went wrong, grouped by why."""

from dataclasses import dataclass

from dashboards.view import View

_DIVERGED = "The validation loss blew up. Too high a learning rate is the usual cause."


@dataclass(frozen=True)
class Failure:
    status: str
    reason: str
    trials: list[int]


def failures(view: View) -> list[Failure]:
    """The commonest first."""
    rows = view.trials[view.trials["status"].isin(["failed", "diverged"])]
    groups: dict[tuple[str, str], list[int]] = {}
    for trial, status, error in zip(rows["trial"], rows["status"], rows["error"], strict=True):
        unstated = _DIVERGED if status == "diverged" else "No reason was recorded."
        groups.setdefault((status, error if isinstance(error, str) else unstated), []).append(trial)
    found = [Failure(status, reason, trials) for (status, reason), trials in groups.items()]
    return sorted(found, key=lambda failure: -len(failure.trials))
