"""A sweep as an `optuna.Study`, for Optuna's own plots and importances, and as a journal file."""

import tempfile
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from datetime import datetime
from pathlib import Path
from typing import Any

import optuna
from optuna.storages.journal import JournalFileBackend, JournalStorage
from optuna.trial import FrozenTrial, TrialState

from search_spaces.space import distribution, scalar
from trainables.problems.metrics import METRICS
from tuner.storage.files import write_whole
from tuner.storage.history import Trial
from tuner.storage.manifest import Manifest

JOURNAL_OPENING = '{"op_code":'


def build_study(manifest: Manifest, trials: Sequence[Trial]) -> optuna.Study:
    """Two objectives, the metric and ε, as of each trial's last epoch.

    A fit's trials all have one price, so its study has the metric alone. Its model is no trial.
    """
    metric = f"val_{manifest.sweep.metric}"
    directions: list[Any] = [
        "maximize" if METRICS[manifest.sweep.metric].sign > 0 else "minimize",
        "minimize",
    ]
    is_fit = manifest.sweep.search == "budgeted"
    if is_fit:
        directions, trials = directions[:1], [trial for trial in trials if not trial.final]
    with _quiet():
        study = optuna.create_study(study_name=manifest.sweep.title, directions=directions)
        study.set_metric_names([metric, "epsilon"][: len(directions)])
    distributions = {name: distribution(manifest.space.entries[name]) for name in manifest.space.searched}
    for trial in trials:
        last = trial.rows[-1] if trial.rows else None
        # A pruned trial is a whole, shorter run, so its last epoch is as good a point as any.
        values = None
        if last and trial.status in ("complete", "pruned") and getattr(last, metric) is not None:
            values = [getattr(last, metric), float("inf") if last.epsilon is None else last.epsilon]
        state = TrialState.RUNNING if trial.status == "running" else TrialState.FAIL
        point = trial.point if is_fit else trial.params  # a fit solves lr again, perhaps to outside its range
        params = {name: scalar(point[name]) for name in distributions if name in point}
        told = optuna.trial.create_trial(
            state=TrialState.COMPLETE if values else state,
            values=values and values[: len(directions)],
            params=params,
            distributions={name: distributions[name] for name in params},
            user_attrs={
                "trial": trial.number,
                "status": trial.status,
                "epochs": len(trial.rows),
                "sigma": trial.sigma,
            },
        )
        study.add_trial(_timed(told, trial))
    return study


def write_journal(study: optuna.Study, path: Path) -> None:
    """Write the study as a journal file, whole or not at all."""
    with tempfile.TemporaryDirectory() as scratch:
        staged = Path(scratch, "journal.log")
        with _quiet():
            copy = optuna.create_study(
                storage=JournalStorage(JournalFileBackend(str(staged))),
                study_name=study.study_name,
                directions=study.directions,
            )
            copy.set_metric_names(study.metric_names or [])
        copy.add_trials(study.trials)
        write_whole(path, staged.read_text(encoding="utf-8"))


@contextmanager
def _quiet() -> Iterator[None]:
    verbosity = optuna.logging.get_verbosity()
    optuna.logging.set_verbosity(optuna.logging.WARNING)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", optuna.exceptions.ExperimentalWarning)
            yield
    finally:
        optuna.logging.set_verbosity(verbosity)


def _timed(told: FrozenTrial, trial: Trial) -> FrozenTrial:
    """With the times at which the trial ran, where the ledger has them. Optuna's have no time zone."""
    if trial.started:
        told.datetime_start = datetime.fromtimestamp(trial.started)
        told.datetime_complete = datetime.fromtimestamp(trial.ended) if trial.ended else None
    return told
