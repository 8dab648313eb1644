"""Whether a sweep is running, judged from its ledger alone: taking its lock could turn its driver away."""

import time
from itertools import islice

from dashboards.view import State
from tuner.formatting import duration
from tuner.storage.history import History

# Seconds of silence to allow. Before the first epoch, Ray may be waiting for nodes or downloading data.
_LEAST_SILENCE = 180
_SILENCE_AT_FIRST = 1800
_EPOCHS_OF_SILENCE = 4
_RECENT_TRIALS = 50
_FIT_STATES = {
    None: State(
        "running",
        "This fit is running, unless its driver was killed. If it was, run it again to resume it.",
    ),
    "finished": State("finished"),
    "interrupted": State(
        "interrupted", "This fit was stopped before its end. Run it again to resume it, within the same ε."
    ),
    "failed": State(
        "failed",
        "This fit ended with an error, which its driver printed. Run it again to resume it, within the "
        "same ε.",
    ),
}


def fit_state_of(history: History) -> State:
    """Every event of a fit bears the time of its start, so silence says nothing."""
    return _FIT_STATES.get(history.stopped, _FIT_STATES["failed"])


def state_of(history: History, now: float | None = None) -> State:
    if history.stopped is None:
        if not history.updated or (now or time.time()) - history.updated <= _silence_allowed(history):
            return State("running")
        quiet = f"Nothing has been recorded for over {duration(_silence_allowed(history))}"
        return State(
            "silent",
            f"{quiet}, so the driver may have been killed. If it was, run the sweep again to resume it.",
        )
    if history.stopped == "interrupted":
        return State("interrupted", "This sweep was stopped before its end. Run it again to resume it.")
    searched = history.proposed
    if searched and all(trial.status == "failed" for trial in searched):
        return State("failed")
    if history.stopped == "failed":
        return State("failed", "This sweep ended with an error, which its driver printed.")
    return State("finished")


def _silence_allowed(history: History) -> float:
    recent = islice(reversed(history.trials.values()), _RECENT_TRIALS)
    epochs = [row.seconds for trial in recent for row in trial.rows]
    return max(_LEAST_SILENCE, _EPOCHS_OF_SILENCE * max(epochs)) if epochs else _SILENCE_AT_FIRST
