"""Runs a campaign's trials with Ray Tune: a searcher that asks it, and a scheduler that tells it."""

import logging
import sys
import tempfile
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, redirect_stdout
from pathlib import Path
from typing import Any, Self

import ray
from ray import tune
from ray.tune.schedulers import FIFOScheduler
from ray.tune.search import Searcher

from trainables.ray_adapter import SweepTrainable
from tuner import resources
from tuner.campaign import Campaign
from tuner.folder import CHECKPOINTS
from tuner.history import Trial
from tuner.local_ray import environment

_RETRIES = 3
_QUIET_TUNE = {
    "TUNE_DISABLE_AUTO_CALLBACK_LOGGERS": "1",
    "TUNE_DISABLE_SIGINT_HANDLER": "1",
    "TUNE_GLOBAL_CHECKPOINT_S": "1000000",  # the ledger is our record, and Tune's own is never read
    "RAY_AIR_NEW_OUTPUT": "0",
}


class Bridge:
    """What Tune's hooks share. Tune copies and pickles its hooks, so this neither copies nor pickles."""

    def __init__(self, campaign: Campaign, folder: Path, on_change: Callable[[], None]) -> None:
        self._campaign, self._folder, self._on_change = campaign, folder, on_change
        self._trials: dict[str, Trial] = {}
        self.error: Exception | None = None

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return self

    def __getstate__(self) -> dict[str, Any]:
        return {}

    @property
    def stopping(self) -> bool:
        return self.error is not None or self._campaign.fatal is not None

    def suggest(self, trial_id: str) -> dict[str, Any] | str | None:
        campaign = self._campaign
        with self._guarded():
            if len(campaign.running) >= campaign.workers:
                return None
            trial = campaign.next()
            if trial is None:
                return None if campaign.running else Searcher.FINISHED
            self._trials[trial_id] = trial
            self._on_change()
            return {
                "recipe": campaign.recipe(trial).model_dump_json(exclude_defaults=True),
                "options": campaign.options(trial),
                "fingerprint": campaign.manifest.facts.fingerprint,
                "checkpoint": str(self._checkpoint(trial)),
                "reported": trial.rows[-1].epoch if trial.rows else 0,
            }
        return None

    def report(self, trial_id: str, rows: list[dict[str, Any]], ended: str | None, error: str | None) -> bool:
        with self._guarded():
            trial = self._trials.get(trial_id)
            if trial is None:
                return False
            going = self._campaign.report(trial, rows, ended, error)
            if not going:
                del self._trials[trial_id]
                self._checkpoint(trial).unlink(missing_ok=True)
            self._on_change()
            return going
        return False

    def _checkpoint(self, trial: Trial) -> Path:
        return self._folder / CHECKPOINTS / f"trial-{trial.number}.safetensors"

    @contextmanager
    def _guarded(self) -> Iterator[None]:
        """Tune would blame a hook's exception on the trial and carry on; keep it, and stop the sweep."""
        try:
            yield
        except Exception as error:
            self.error = self.error or error


class _Searcher(Searcher):
    def __init__(self, bridge: Bridge) -> None:
        super().__init__()
        self._bridge = bridge

    def suggest(self, trial_id: str) -> Any:
        return Searcher.FINISHED if self._bridge.stopping else self._bridge.suggest(trial_id)

    def on_trial_complete(self, trial_id: str, result: Any = None, error: bool = False) -> None:
        # Schedulers hear of every death; only a searcher is told when Tune has given up retrying.
        if error:
            reason = (
                f"Its process died {_RETRIES + 1} times. If memory ran out, give trials more `resources`."
            )
            self._bridge.report(trial_id, [], "failed", reason)

    def save(self, checkpoint_path: str) -> None:
        """The search is rebuilt from the ledger."""


class _Scheduler(FIFOScheduler):
    def __init__(self, bridge: Bridge) -> None:
        super().__init__()
        self._bridge = bridge

    def on_trial_result(self, tune_controller: Any, trial: Any, result: dict[str, Any]) -> str:
        going = self._bridge.report(trial.trial_id, result["rows"], result["ended"], result["error"])
        return self.CONTINUE if going else self.STOP


class _Stopper(tune.Stopper):
    def __init__(self, bridge: Bridge) -> None:
        self._bridge = bridge

    def __call__(self, trial_id: str, result: dict[str, Any]) -> bool:
        return False

    def stop_all(self) -> bool:
        return self._bridge.stopping


def run_trials(
    campaign: Campaign, folder: Path, trial_environment: dict[str, str], on_change: Callable[[], None]
) -> None:
    nodes = [node["Resources"] for node in ray.nodes() if node["Alive"]]
    asked = resources.request(campaign.manifest.sweep.resources, nodes)
    campaign.workers = resources.capacity(asked, nodes)
    bridge = Bridge(campaign, folder.resolve(), on_change)
    settings = _QUIET_TUNE | {"TUNE_MAX_PENDING_TRIALS_PG": str(campaign.workers)}
    with (
        tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as storage,
        environment(settings),
        _silenced(),
    ):
        tune.Tuner(
            tune.with_resources(SweepTrainable, tune.PlacementGroupFactory([asked])),
            param_space={"environment": trial_environment},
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
                stop=_Stopper(bridge),
                verbose=0,
                failure_config=tune.FailureConfig(max_failures=_RETRIES),
                checkpoint_config=tune.CheckpointConfig(checkpoint_at_end=False),
            ),
        ).fit()
    if bridge.error:
        raise bridge.error


@contextmanager
def _silenced() -> Iterator[None]:
    """What goes wrong in a trial is in the ledger and the progress display, not in Ray's log."""
    loggers = [logging.getLogger(name) for name in ("ray", "ray.tune", "ray.train", "ray.air")]
    levels = [logger.level for logger in loggers]
    for logger in loggers:
        logger.setLevel(logging.CRITICAL)
    try:
        # Ray announces a worker's death on standard output, which is for results.
        with warnings.catch_warnings(), redirect_stdout(sys.stderr):
            warnings.filterwarnings("ignore", module=r"ray\.")
            yield
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)
