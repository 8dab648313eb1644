"""A run as a Ray Tune trainable. One Tune iteration is one epoch."""

import gc
import os
import traceback
from contextlib import suppress
from pathlib import Path
from typing import Any

import ray
import torch
from ray import tune

from trainables.checkpoint import load_checkpoint, save_checkpoint
from trainables.datasets import Data, load
from trainables.errors import UserError
from trainables.recipe import Recipe
from trainables.run import Run, default_device
from trainables.task import Task

_FILE = "run.safetensors"


class PrivateTrainable(tune.Trainable):
    """For any `tune.Tuner`. The config has the keys of an exported config, and may have `seed`.

    Each result holds that epoch's `epsilon`, `val_accuracy` and the rest; the last has `done`. Use
    `reuse_actors=True`: an actor keeps its data between trials, and nothing else.
    """

    _loaded: tuple[Task, Data] | None = None
    _run: Run | None = None

    def setup(self, config: dict[str, Any]) -> None:
        settings = {key: value for key, value in config.items() if key not in ("seed", "format", "expect")}
        self._run = self._start(Recipe.model_validate(settings), seed=config.get("seed"))

    def step(self) -> dict[str, Any]:
        assert self._run is not None
        return self._run.epoch() | {"done": self._run.done}

    def reset_config(self, new_config: dict[str, Any]) -> bool:
        self.cleanup()
        self.setup(new_config)
        return True

    def cleanup(self) -> None:
        self._run = None
        if torch.cuda.is_initialized():
            gc.collect()
            torch.cuda.empty_cache()

    def save_checkpoint(self, checkpoint_dir: str) -> None:
        assert self._run is not None
        save_checkpoint(self._run, Path(checkpoint_dir, _FILE))

    def load_checkpoint(self, checkpoint: Any) -> None:
        assert self._run is not None
        load_checkpoint(self._run, Path(checkpoint, _FILE))

    def _start(self, recipe: Recipe, **options: Any) -> Run:
        device = default_device()
        if self.is_actor() and self.trial_resources:
            # Ray may leave every GPU visible to an actor that was given none.
            device = device if ray.get_gpu_ids() else torch.device("cpu")
            torch.set_num_threads(max(1, int(self.trial_resources.head_cpus)))
        source = recipe.task().model_copy(update={"model": None})
        if self._loaded is None or self._loaded[0] != source:
            self._loaded = None
            self._loaded = source, load(source).to(device)
        return Run(recipe, self._loaded[1], device, **options)


class SweepTrainable(PrivateTrainable):
    """A sweep's trial. It keeps its own checkpoint, which outlives both the actor and the driver.

    An exception is reported as a result: raising would cost the actor, and Tune would retry it in vain.
    """

    def setup(self, config: dict[str, Any]) -> None:
        os.environ.update(config["environment"])
        self._job, self._reported = config, config["reported"]

    def step(self) -> dict[str, Any]:
        try:
            return self._advance()
        except Exception as error:
            return {"rows": [], "ended": "failed", "error": _describe(error)}

    def _advance(self) -> dict[str, Any]:
        job, path = self._job, Path(self._job["checkpoint"])
        if self._run is None:
            self._run = self._start(Recipe.model_validate_json(job["recipe"]), **job["options"])
            if self._loaded and self._loaded[1].fingerprint != job["fingerprint"]:
                raise UserError("The data changed while the sweep ran. Put it back, or start a new sweep.")
            # Trials are seeded, so without a sound checkpoint they retrace their epochs from the start.
            with suppress(UserError):
                load_checkpoint(self._run, path)
        run = self._run
        if not run.done and len(run.rows) <= self._reported:
            run.epoch()
            if not run.done:
                with suppress(OSError):  # a full disk is the driver's to report, and no fault of the trial
                    save_checkpoint(run, path)
        rows, self._reported = run.rows[self._reported :], max(self._reported, len(run.rows))
        return {"rows": rows, "ended": run.ending, "error": None}


def _describe(error: Exception) -> str:
    if isinstance(error, UserError):
        return str(error)
    frames = traceback.extract_tb(error.__traceback__)
    own = [
        f
        for f in frames
        if "site-packages" not in f.filename and Path(__file__).parent not in Path(f.filename).parents
    ]
    frame = (own or frames)[-1]
    return f"{type(error).__name__}: {error} ({Path(frame.filename).name}, line {frame.lineno})"
