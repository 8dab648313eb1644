"""A sweep as an `optuna.Study`, for Optuna's own plots and importances."""

from collections.abc import Sequence
from typing import Any

import optuna
from optuna.trial import TrialState

from search_spaces.space import distribution, scalar
from trainables.problems.metrics import METRICS
from tuner.storage.history import Trial
from tuner.storage.manifest import Manifest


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
    verbosity = optuna.logging.get_verbosity()
    optuna.logging.set_verbosity(optuna.logging.WARNING)
    study = optuna.create_study(study_name=manifest.sweep.title, directions=directions)
    optuna.logging.set_verbosity(verbosity)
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
        study.add_trial(
            optuna.trial.create_trial(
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
        )
    return study
