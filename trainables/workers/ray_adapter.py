"""The Ray Tune trainables, and the set-up of a worker. One Tune iteration is one epoch."""

import gc
import json
import os
import warnings
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeVar

import pyarrow
import ray
import torch
from cryptography.fernet import Fernet
from ray import tune

from trainables.basics import devices
from trainables.basics.devices import default_device
from trainables.basics.notices import collected
from trainables.config.model import ModelSpec
from trainables.config.recipe import Recipe
from trainables.config.references import Move
from trainables.config.task import Task
from trainables.datasets import Data, load
from trainables.errors import UserError, any_line
from trainables.models.build import build_model, source_fingerprint
from trainables.training.run import Run
from trainables.workers.bundle import Bundle
from trainables.workers.checkpoint import checkpoint_of, restore
from trainables.workers.fit_job import FitWorker, rehearse_fit
from trainables.workers.store import store_at

T = TypeVar("T", bound=Task)

_FILE = "run.safetensors"
_deliveries: dict[str, Move] = {}


@dataclass(frozen=True)
class Context:
    """What a worker needs besides its recipe."""

    environment: dict[str, str] = field(default_factory=dict)
    bundle: Bundle | None = None
    archive: Any = None  # the bundle's bytes, in Ray's object store

    def install(self, task: T) -> T:
        """The task as it reads on this node, with the user's files in place."""
        os.environ.update(self.environment)
        if self.bundle is None:
            return task
        if self.bundle.digest not in _deliveries:
            _deliveries[self.bundle.digest] = self.bundle.delivered(lambda: ray.get(self.archive))
        return task.relocated(_deliveries[self.bundle.digest])


def granted_device(cpus: float, gpus: float | None = None) -> torch.device:
    """Limit this worker's threads to the CPUs that Ray gave it, and return the device to train on."""
    torch.set_num_threads(max(1, int(cpus)))
    pyarrow.set_cpu_count(max(1, int(cpus)))
    # Ray may leave every GPU visible to a worker that was given none.
    granted = ray.get_runtime_context().get_assigned_resources()
    devices.grant(min(gpus or granted.get("GPU", 1), 1) if ray.get_gpu_ids() else 0)
    return default_device()


def compute_features(context: Context, task: Task, cpus: float) -> str | None:
    """Fill this node's cache, which is every node's if they share it. Return what went wrong, if anything."""
    try:
        granted_device(cpus)
        load(context.install(task))
    except Exception as error:
        return _describe(error)
    return None


def free_gpu_memory() -> None:
    if torch.cuda.is_initialized():
        gc.collect()
        torch.cuda.empty_cache()


def rehearse(context: Context, task: Task, fingerprint: str | None, is_fit: bool = False) -> str | None:
    """Load the data and build the model, which fills this node's cache. Return what went wrong, if any."""
    try:
        task = context.install(task)
        if is_fit:
            return rehearse_fit(task, fingerprint)
        # Features are left to a task that has been granted the CPUs or the GPU to compute them.
        data = load(task, features="none")
        if fingerprint not in (None, data.fingerprint):
            return "It reads other rows than the driver does."
        if task.features is None:
            build_model(task, data)
    except Exception as error:
        return _describe(error)
    return None


class PrivateTrainable(tune.Trainable):
    """Private training as a Ray Tune trainable, for any `tune.Tuner`.

    One iteration is one epoch. Its result holds `epsilon`, `val_accuracy` and the other figures of that
    epoch, and `done` is true in the last. Use `reuse_actors=True`: an actor keeps its data between trials,
    and nothing else.

    Its one argument is the config that Tune passes in: the keys of an exported config, and optionally `seed`.

    Raises:
        pydantic.ValidationError: A key of the config is unknown, missing or out of range.
        UserError: The data cannot be read, the model cannot be trained privately, or a checkpoint is damaged.

    Example:
        >>> from trainables import PrivateTrainable
        >>> config = dict(dataset="digits", method="dpsgd", epsilon=2, batch_size=256, lr=0.1, epochs=1)
        >>> result = PrivateTrainable(config).train()
        >>> result["done"], result["epsilon"] <= 2
        (True, True)
    """

    _loaded: tuple[Task, Data] | None = None
    _run: Run | None = None

    def setup(self, config: dict[str, Any]) -> None:
        settings = {key: value for key, value in config.items() if key not in ("seed", "format", "expect")}
        recipe, device = Recipe.model_validate(settings), self._device()
        self._run = Run(recipe, self._data(recipe, device), device, seed=config.get("seed"))

    def step(self) -> dict[str, Any]:
        assert self._run is not None
        return self._run.epoch() | {"done": self._run.done}

    def reset_config(self, new_config: dict[str, Any]) -> bool:
        self.cleanup()
        self.setup(new_config)
        return True

    def cleanup(self) -> None:
        self._run = None
        free_gpu_memory()

    def save_checkpoint(self, checkpoint_dir: str) -> None:
        assert self._run is not None
        Path(checkpoint_dir, _FILE).write_bytes(checkpoint_of(self._run))

    def load_checkpoint(self, checkpoint: Any) -> None:
        assert self._run is not None
        path = Path(checkpoint, _FILE)
        if not path.is_file():
            raise UserError(f"There is no checkpoint {path}. Start the run again.")
        restore(self._run, path.read_bytes())

    def _device(self) -> torch.device:
        if self.is_actor() and self.trial_resources:
            return granted_device(
                self.trial_resources.head_cpus, self.trial_resources.required_resources.get("GPU")
            )
        return default_device()

    def _data(self, recipe: Recipe, device: torch.device) -> Data:
        # Of the model, only a pretrained one's name bears on the rows: by its tokenizer, or its pixels.
        pretrained = ModelSpec(hf=recipe.model.hf) if recipe.model and recipe.model.hf else None
        source = recipe.only_task().model_copy(update={"model": pretrained})
        if self._loaded is None or self._loaded[0] != source:
            self._loaded = None
            self._loaded = source, load(source).to(device)
        return self._loaded[1]


class SweepTrainable(PrivateTrainable):
    """A sweep's trial. It keeps its own checkpoint, which outlives both the actor and the driver.

    A result has the `rows` that are new to this attempt, and may have `ended` and `error`, `notices` for the
    user, or a reason to `halt` the sweep that is no fault of the trial. An exception is reported as a result,
    since raising would cost the actor.
    """

    def setup(self, config: dict[str, Any], context: Context | None = None, key: bytes = b"") -> None:
        self._job = json.loads(Fernet(key).decrypt(config["sealed"])) if key else config
        self._context = context or Context()

    def step(self) -> dict[str, Any]:
        notices: list[str] = []
        try:
            with collected(notices):
                result = self._advance() if self._run else self._begin()
        except Exception as error:
            result = {"ended": "failed", "error": _describe(error)}
        return {
            "rows": [],
            "ended": None,
            "error": None,
            "notices": list(dict.fromkeys(notices))[:5],
        } | result

    def _begin(self) -> dict[str, Any]:
        job, device = self._job, self._device()
        try:
            recipe = self._context.install(Recipe.model_validate_json(job["recipe"]))
            fingerprints = [self._data(recipe, device).fingerprint, source_fingerprint(recipe)]
        except (UserError, OSError) as error:
            return {"halt": f"A worker cannot read the sweep's files: {error}"}
        if fingerprints != job["fingerprints"]:
            what = "The data" if fingerprints[0] != job["fingerprints"][0] else "The model's source file"
            return {"halt": f"{what} changed while the sweep ran. Put it back, or start a new sweep."}
        run = self._run = Run(recipe, self._data(recipe, device), device, **job["options"])
        # Trials are seeded, so without a sound checkpoint they retrace their epochs from the start.
        with suppress(UserError, OSError):
            restore(run, store_at(job["store"]).read(job["checkpoint"]), job["owner"])
        result = {"rows": list(run.rows), "ended": run.ending} if run.rows or run.done else self._advance()
        if device.type == "cpu" and self.is_actor() and ray.get_gpu_ids():
            warnings.warn(
                "A trial was given a GPU, but torch finds none there, so it trains on the CPU. Check the "
                "node's driver and its build of torch.",
                stacklevel=1,
            )
        return result

    def _advance(self) -> dict[str, Any]:
        run, job = self._run, self._job
        assert run is not None
        result = {"rows": [run.epoch()], "ended": run.ending}
        if not run.done:
            try:
                store_at(job["store"]).write(job["checkpoint"], checkpoint_of(run, job["owner"]))
            except OSError as error:
                result["unsaved"] = error.strerror or str(error)
        return result


class FitTrainable(SweepTrainable):
    """A fit's trial, or the run of its model."""

    _worker: FitWorker | None = None

    def step(self) -> dict[str, Any]:
        recipe = self._context.install(Recipe.model_validate_json(self._job["recipe"]))
        self._worker = self._worker or FitWorker(self._device())
        return self._worker.step(self._job, recipe)


def _describe(error: Exception) -> str:
    if isinstance(error, UserError):
        return str(error)
    return f"{type(error).__name__}: {error} ({any_line(error)})"
