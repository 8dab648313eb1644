"""One run of a recipe on its data, an epoch at a time. Sweeps and `train` both go through here."""

import math
import time
from dataclasses import asdict
from functools import partial
from typing import Any

import torch
from torch import Tensor

from trainables.basics.devices import device_name
from trainables.config.recipe import Recipe
from trainables.datasets import Data
from trainables.datasets.persons import PersonRows
from trainables.models.build import build_model
from trainables.models.evaluation import predictions_on, scores_of
from trainables.problems import class_hits
from trainables.problems.metrics import METRICS
from trainables.problems.predictions import Predictions
from trainables.rows import Rows
from trainables.training.per_person import per_person
from trainables.training.randomness import Randomness
from trainables.training.rehearsal import Rehearsal
from trainables.training.silent_rows import explain_no_score
from trainables.training.trainer import PrivateTrainer

# Normalised gradients keep the weights finite long after a run has blown up; the loss shows it sooner.
DIVERGED_LOSS = 1e4


class Run:
    """It ends before the first epoch that would take ε past `max_epsilon`.

    With `rehearse`, it trains a `Rehearsal` of the recipe. Its rows then have no `epsilon`, and give the real
    run's as `epsilon_if_real`.
    """

    def __init__(
        self,
        recipe: Recipe,
        data: Data,
        device: torch.device,
        *,
        seed: int | None = None,
        max_epsilon: float | None = None,
        score_test: bool = False,
        rehearse: int | None = None,
    ) -> None:
        self._data, self._score_test, self._metric = data, score_test, METRICS[recipe.metric]
        self._metrics, self._most, self._device = recipe.metrics, recipe.speed.microbatch, device
        with torch.random.fork_rng(devices=[]):
            # A stream of its own: the initial weights can be guessed, and must say nothing about the noise.
            torch.default_generator.manual_seed(Randomness(seed, "initialisation").integer())
            self.model = build_model(recipe, data).to(device)
        module, loss = self.model, data.problem.loss
        if isinstance(data.train, PersonRows):
            module, loss = per_person(module, loss)
        trainer_for = partial(
            PrivateTrainer,
            module,
            n=len(data.train),
            loss=loss,
            seed=seed,
            speed=recipe.speed,
            class_weights=data.problem.class_weights,
        )
        # `_real` prices the run. In a rehearsal it never takes a step.
        self.trainer = self._real = trainer_for(recipe)
        if rehearse:
            self.trainer = trainer_for(Rehearsal.of(recipe, self._real.plan, rehearse))
        self.trainer._seal()
        self.rows: list[dict[str, Any]] = []
        self.epochs = recipe.epochs
        if recipe.private and max_epsilon is not None:
            past = (e for e in range(1, recipe.epochs + 1) if self._real.epsilon_after(e) > max_epsilon)
            self.epochs = next(past, recipe.epochs + 1) - 1

    @property
    def diverged(self) -> bool:
        return bool(self.rows) and self.rows[-1]["diverged"]

    @property
    def done(self) -> bool:
        return self.diverged or len(self.rows) >= self.epochs

    @property
    def ending(self) -> str | None:
        """The status that the run ended with. One whose first epoch costs too much is pruned at once."""
        if not self.done:
            return None
        return "diverged" if self.diverged else "complete" if self.rows else "pruned"

    def epoch(self) -> dict[str, Any]:
        """Train and score the next epoch. Values that are not finite are None.

        A private run's first row has the `plan` that it follows, from which all later accounting is done.
        """
        start, trainer, epoch = time.perf_counter(), self.trainer, len(self.rows) + 1
        row: dict[str, Any] = {"epoch": epoch, "train_loss": trainer.epoch(self._data.train)}
        row["rows_per_second"] = (
            trainer.plan.batch_size * trainer.plan.steps_per_epoch / (time.perf_counter() - start)
        )
        validation = self._predictions(self._data.val)
        row |= _scores("val", validation) | {"standard_error": self._metric.standard_error(validation)}
        if row["val_loss"] is None:
            explain_no_score(self._data.val)
        if self._metric.smooth:
            row["smooth_score"] = self._metric.smooth(validation)
        if self._score_test:
            row |= self.test_scores()
        spent: dict[str, float | None]
        if trainer is self._real:
            spent = {"epsilon": trainer.epsilon, "epsilon_nominal": trainer.epsilon_nominal}
        else:
            spent = {"epsilon": None, "epsilon_if_real": self._real.epsilon_after(epoch)}
        row |= {
            "diverged": row["val_loss"] is None or row["val_loss"] > DIVERGED_LOSS,
            "sigma": self._real.sigma,
            "p": trainer.p,
            **spent,
            "last_epoch": self.epochs,
            "last_epsilon": self._real.epsilon_after(self.epochs),
            "seconds": time.perf_counter() - start,
        }
        self.rows.append(_finite(row))
        if validation.kind == "classification":
            self.rows[-1]["class_hits"] = class_hits.encode(validation, every_class=self._score_test)
        if plan := trainer._gradients.plan:
            self.rows[-1] |= {
                "device": device_name(self._device),
                "gradients": "fast" if plan.fast else "loop",
            }
        if epoch == 1 and trainer.sigma is not None:
            self.rows[0]["plan"] = asdict(trainer.plan)
        return self.rows[-1]

    def test_scores(self) -> dict[str, Any]:
        """All None if the data has no test rows."""
        if self._data.test is None:
            return {f"test_{metric}": None for metric in self._metrics}
        return _scores("test", self._predictions(self._data.test))

    def restore(self, state: dict[str, Tensor], rows: list[dict[str, Any]]) -> None:
        self.trainer.load_state_dict(state)
        self.rows = rows

    def _predictions(self, rows: Rows) -> Predictions:
        with self.trainer.averaged():
            return predictions_on(self.model, rows, self._data.problem, self._most)


def _scores(name: str, predictions: Predictions) -> dict[str, Any]:
    return _finite({f"{name}_{metric}": score for metric, score in scores_of(predictions).items()})


def _finite(row: dict[str, Any]) -> dict[str, Any]:
    return {key: value if value is not None and math.isfinite(value) else None for key, value in row.items()}
