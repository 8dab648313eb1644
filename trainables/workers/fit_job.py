"""Carry out one of a fit's runs, in a Ray worker or in the driver's own process."""

import time
import traceback
from contextlib import suppress
from typing import Any

import torch

from trainables.accounting.releases import Release
from trainables.config.recipe import Recipe
from trainables.config.task import Task
from trainables.errors import UserError
from trainables.models.build import source_fingerprint
from trainables.purse.purse import Locked
from trainables.purse.run import Encoded, PaidRun, Receipt
from trainables.survey.findings import Findings
from trainables.workers.checkpoint import checkpoint_of, restore
from trainables.workers.store import store_at

_SECONDS_BETWEEN_CHECKPOINTS = 2


class FitWorker:
    """It keeps its rows from one run to the next.

    A result has the form of a sweep trial's. Its `rows` are empty until the run ends, and then hold the
    noisy counts and, for the model, its weights. `fault` is an error's text, for the owner alone.
    """

    def __init__(self, device: torch.device, rows: Locked | None = None) -> None:
        self._device, self._rows = device, rows
        self._encoded: Encoded | None = None
        self._run: PaidRun | None = None
        self._job: dict[str, Any] = {}

    def step(self, job: dict[str, Any], recipe: Recipe) -> dict[str, Any]:
        """Train for a while. `recipe` is the job's, with this machine's paths."""
        result: dict[str, Any] = {"rows": [], "ended": None, "error": None}
        try:
            is_new = self._run is None or self._job != job
            if is_new and (halt := self._begin(job, recipe)):
                return result | {"halt": halt}
            return result | self._advance()
        except Exception as error:
            self._run = None
            return result | {"ended": "failed", "error": _text(error)}

    def _begin(self, job: dict[str, Any], recipe: Recipe) -> str | None:
        self._job, self._run, findings = job, None, Findings(**job["findings"])
        try:
            self._rows = self._rows or Locked(recipe)
            if [self._rows.fingerprint, source_fingerprint(recipe)] != job["fingerprints"]:
                return "The data or the model's source file changed while the fit ran. Put it back."
        except (UserError, OSError) as error:
            return f"A worker cannot read the fit's files: {error}"
        self._encoded = self._encoded or Encoded(self._rows, recipe, findings, self._device)
        training, score = (job[key] and Release(**job[key]) for key in ("training", "score"))
        receipt = Receipt(recipe, findings, training, score)
        self._run = PaidRun(receipt, self._encoded)
        # Nothing of an earlier attempt was released, so without a sound checkpoint the run starts again.
        with suppress(UserError, OSError):
            restore(self._run, store_at(job["store"]).read(job["checkpoint"]), job["owner"])
        return None

    def _advance(self) -> dict[str, Any]:
        run, job, until = self._run, self._job, time.monotonic() + _SECONDS_BETWEEN_CHECKPOINTS
        assert run is not None
        while not run.done:
            run.epoch()
            if time.monotonic() >= until:
                break
        if not run.done:
            try:
                store_at(job["store"]).write(job["checkpoint"], checkpoint_of(run, job["owner"]))
            except OSError as error:
                return {"unsaved": error.strerror or str(error)}
            return {}
        self._run = None
        outcome = {"counts": run.counts(), "weights": run.weights() if job["final"] else None}
        return {"rows": [outcome | {"fault": run.fault and _text(run.fault)}], "ended": "complete"}


def rehearse_fit(task: Task, fingerprint: str | None) -> str | None:
    """What keeps this machine from taking the fit's runs, if anything."""
    return None if Locked(task).fingerprint == fingerprint else "It reads other rows than the driver does."


def _text(error: BaseException) -> str:
    return "".join(traceback.format_exception(error))
