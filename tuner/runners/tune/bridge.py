"""Run a controller's trials with Ray Tune, through Tune's searcher, scheduler and callback hooks."""

import json
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any, Self

import ray
from cryptography.fernet import Fernet
from ray import tune
from ray.tune.progress_reporter import TrialProgressCallback
from ray.tune.schedulers import FIFOScheduler
from ray.tune.search import Searcher

from trainables.workers.ray_adapter import FitTrainable, SweepTrainable
from tuner.cluster.local_ray import environment, silenced
from tuner.cluster.session import Cluster
from tuner.runners.tune.attempts import Attempts
from tuner.runners.tune.driving import Decider

_TUNE_SETTINGS = {
    "TUNE_DISABLE_AUTO_CALLBACK_LOGGERS": "1",
    "TUNE_DISABLE_SIGINT_HANDLER": "1",
    "TUNE_GLOBAL_CHECKPOINT_S": "1000000000",  # the ledger is our record, and Tune's own is never read
    "TUNE_MAX_PENDING_TRIALS_PG": "1000000",  # the controller holds trials back, by the nodes that there are
    "RAY_AIR_NEW_OUTPUT": "0",
}
_ENDED_TRIALS_KEPT = 16


class _Bridge(tune.Stopper):
    """The state that Tune's hooks share, and the signal to stop them all.

    Tune copies and pickles its hooks, so this neither copies nor pickles.
    """

    def __init__(self, controller: Decider, attempts: Attempts, cluster: Cluster) -> None:
        self.controller, self.attempts, self.cluster = controller, attempts, cluster
        self.error: Exception | None = None
        # Tune writes each trial's config to files that other users can read, and a job holds a secret seed.
        # So jobs are encrypted, with a key that is only ever in memory.
        self.key = Fernet.generate_key()

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return self

    def __getstate__(self) -> dict[str, Any]:
        return {}

    def __call__(self, trial_id: str, result: dict[str, Any]) -> bool:
        return False  # the scheduler stops single trials

    def stop_all(self) -> bool:
        return self.error is not None or self.controller.fatal is not None

    @contextmanager
    def guarded(self) -> Iterator[None]:
        """Tune would blame a hook's exception on the trial and carry on; keep it, and stop the sweep."""
        try:
            yield
        except Exception as error:
            self.error = self.error or error


class _Searcher(Searcher):
    """Gives Tune the next trial's job."""

    def __init__(self, bridge: _Bridge) -> None:
        super().__init__()
        self._bridge = bridge

    def suggest(self, trial_id: str) -> Any:
        bridge = self._bridge
        if not bridge.stop_all():
            with bridge.guarded():
                if job := bridge.attempts.assign(trial_id):
                    return {"sealed": Fernet(bridge.key).encrypt(json.dumps(job).encode()).decode()}
                if bridge.controller.running:
                    return None
        return Searcher.FINISHED

    def on_trial_complete(self, trial_id: str, result: Any = None, error: bool = False) -> None:
        if error:
            with self._bridge.guarded():
                self._bridge.attempts.died(trial_id)

    def save(self, checkpoint_path: str) -> None:
        """The search is rebuilt from the ledger."""


class _Scheduler(FIFOScheduler):
    """Passes each result on, and stops a trial that has ended or is pruned."""

    def __init__(self, bridge: _Bridge) -> None:
        super().__init__()
        self._bridge = bridge

    def on_trial_add(self, tune_controller: Any, trial: Any) -> None:
        _forget_ended(getattr(tune_controller, "_tune_controller", tune_controller))

    def on_trial_result(self, tune_controller: Any, trial: Any, result: dict[str, Any]) -> str:
        with self._bridge.guarded():
            if self._bridge.attempts.report(trial.trial_id, result):
                return self.CONTINUE
        return self.STOP


class _Watch(tune.Callback):
    """Follows the nodes and enforces time limits. Tune calls it at least ten times a second."""

    def __init__(self, bridge: _Bridge) -> None:
        self._bridge = bridge

    def on_step_begin(self, iteration: int, trials: Any, **info: Any) -> None:
        bridge = self._bridge
        with bridge.guarded():
            bridge.controller.workers = bridge.cluster.slots()
            bridge.attempts.end_overdue()

    def on_trial_start(self, iteration: int, trials: Any, trial: Any, **info: Any) -> None:
        self._bridge.attempts.began(trial.trial_id, partial(ray.kill, trial.temporary_state.ray_actor))


class _NoProgress(TrialProgressCallback):
    """Takes the place of the one that Tune would add, which keeps every trial for good."""

    def on_trial_result(self, *arguments: Any, **info: Any) -> None:
        pass

    on_trial_error = on_trial_complete = on_trial_result


def run_trials(controller: Decider, attempts: Attempts, cluster: Cluster) -> None:
    controller.workers = cluster.slots()
    bridge = _Bridge(controller, attempts, cluster)
    kind = FitTrainable if controller.manifest.sweep.search == "budgeted" else SweepTrainable
    trainable = tune.with_parameters(kind, context=cluster.context, key=bridge.key)
    with (
        tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as storage,
        environment(_TUNE_SETTINGS),
        silenced(sys.stderr),
    ):
        tune.Tuner(
            tune.with_resources(trainable, tune.PlacementGroupFactory([cluster.request])),
            tune_config=tune.TuneConfig(
                search_alg=_Searcher(bridge),
                scheduler=_Scheduler(bridge),
                num_samples=-1,
                reuse_actors=True,
                trial_dirname_creator=lambda trial: trial.trial_id,
            ),
            run_config=tune.RunConfig(
                name="sweep",
                storage_path=storage,
                stop=bridge,
                callbacks=[_Watch(bridge), _NoProgress()],
                verbose=0,
                checkpoint_config=tune.CheckpointConfig(checkpoint_at_end=False),
            ),
        ).fit()
    if bridge.error:
        raise bridge.error


def _forget_ended(controller: Any) -> None:
    """Tune keeps every trial for good and scans them all at each step. It has no setting against that."""
    trials = controller.get_trials()
    ended = [trial for trial in trials if trial.is_finished()][:-_ENDED_TRIALS_KEPT]
    for trial in ended:
        trials.remove(trial)
        getattr(controller, "_trial_metadata", {}).pop(trial.trial_id, None)
        for name in ("_live_trials", "_stopped_trials", "_failed_trials", "_trials_to_cache"):
            getattr(controller, name, set()).discard(trial)
