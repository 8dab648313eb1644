"""A training run that the purse has been paid for. Its noisy score and its weights are all that leave it."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import safetensors.torch
import torch
from torch import Tensor

from trainables.accounting import releases
from trainables.accounting.releases import Release
from trainables.config.recipe import Recipe
from trainables.datasets.persons import PersonRows
from trainables.datasets.storage import Selection
from trainables.errors import UserError
from trainables.gradients import Gradients
from trainables.gradients.hardware import is_out_of_memory
from trainables.gradients.independence import evaluating
from trainables.models.evaluation import held_out_outputs
from trainables.models.stand_in import new_model, stand_in
from trainables.problems.metrics import METRICS
from trainables.purse.purse import Locked, noisy, one_row_each
from trainables.rows import Rows
from trainables.survey.findings import Findings
from trainables.training.per_person import per_person
from trainables.training.randomness import Randomness
from trainables.training.trainer import PrivateTrainer

_SCORED_AT_ONCE = 2**14


@dataclass(frozen=True)
class Receipt:
    """A run, with the releases that pay for it. With held-out units, the training pays for the score too."""

    recipe: Recipe
    findings: Findings
    training: Release
    score: Release | None


class Encoded:
    """Locked rows in the form that the survey found, which serves every run of a fit."""

    def __init__(self, rows: Locked, recipe: Recipe, findings: Findings, device: torch.device) -> None:
        source, self.made_up, self.device = rows._source, stand_in(recipe, findings), device
        everything, self._usable = source.encoded(findings)
        self._rows = replace(self.made_up, train=everything).to(device).train
        self._people = None if source.people is None else source.people[self._usable]

    def _divided(self, key: int, share: float) -> tuple[Rows, Rows]:
        """The units to train on, and one row of each unit to score. With no `share`, all do both."""
        people = self._people
        units = np.arange(len(self._usable)) if people is None else np.unique(people, return_inverse=True)[1]
        held_out = (Randomness(key, "held out").uniform(len(units)) < share)[units]
        trained, scored = np.flatnonzero(~held_out), np.flatnonzero(held_out if share else ~held_out)
        train, score = (
            Selection(self._rows, torch.from_numpy(self._usable[chosen]))
            for chosen in (trained, scored[one_row_each(units[scored])])
        )
        return (train if people is None else PersonRows(train, people[trained])), score


class PaidRun:
    """Its noise comes from the operating system, and its plan from the noisy n. It reports no loss."""

    def __init__(self, receipt: Receipt, rows: Encoded) -> None:
        recipe, made_up = receipt.recipe, rows.made_up
        self._recipe, self._rows, self._problem = recipe, rows, made_up.problem
        self._model = new_model(recipe, made_up, Randomness(None).integer()).to(rows.device)
        module, loss, blank = self._model, self._problem.loss, made_up.val
        with evaluating(module):  # a model that mixes rows only while it is scored is refused too
            Gradients(module, loss=loss, speed=recipe.speed).plain(blank, torch.arange(1))
        if recipe.dataset.person:
            (module, loss), blank = per_person(module, loss), PersonRows(blank, np.arange(len(blank)))
        self.trainer = _Trainer(
            module,
            recipe,
            receipt.findings.n,
            loss=loss,
            speed=recipe.speed,
            class_weights=self._problem.class_weights,
        )
        self.trainer._clipped_length(blank, 0)  # so the model's faults show on made-up rows
        self.trainer._seal()

        paid = receipt.training
        self._share = (paid.mechanism["held_out"] or {}).get("share", 0.0)
        plan = self.trainer.plan
        if releases.training(recipe.method, plan, recipe.epochs, self._share, paid.mu) != paid.mechanism:
            raise UserError(
                "The model's factory varies its layers between calls, so this is not the run that was paid "
                "for. Have it build a model of the same shape each time."
            )
        self._score_noise = (receipt.score.mechanism if receipt.score else paid.mechanism["held_out"])[
            "noise"
        ]
        self._begin(Randomness(None).tag("held out"))

    @property
    def done(self) -> bool:
        return self.trainer.steps >= self._recipe.epochs * self.trainer.plan.steps_per_epoch

    @property
    def fault(self) -> BaseException | None:
        """The first error that a row caused. Whether there is one is for the owner alone."""
        return self.trainer.fault

    def epoch(self) -> None:
        assert not self.done
        self.trainer._epoch(self._train)

    def restore(self, state: dict[str, Tensor], rows: list[dict[str, Any]]) -> None:
        self.trainer.load_state_dict(state)
        self._begin(rows[0]["held_out_key"])

    def counts(self) -> list[Any]:
        """The metric's tally, with noise."""
        assert self.done
        tally = METRICS[self._recipe.metric].tally
        assert tally is not None
        recipe, problem = self._recipe, self._problem
        alone = bool(recipe.model and recipe.model.factory)

        def count(indices: Tensor) -> Tensor:
            rows = Selection(self._scored, indices)
            outputs, targets = held_out_outputs(
                self._model, rows, problem, recipe.speed.microbatch, alone=alone
            )
            return tally.count(problem.predictions(outputs.float(), targets)).double()

        counts = torch.zeros_like(tally.count(problem.blank(2)), dtype=torch.float64)
        with self.trainer.averaged():
            for indices in filter(len, torch.arange(len(self._scored)).split(_SCORED_AT_ONCE)):
                counts += sum(self.trainer.skipping_faults(count, indices))
        return noisy(counts.numpy(), self._score_noise).tolist()

    def weights(self) -> bytes:
        assert self.done
        with self.trainer.averaged():
            state = self._model.state_dict()
            return safetensors.torch.save(
                {k: v.detach().cpu().contiguous().clone() for k, v in state.items()}
            )

    def _begin(self, key: int) -> None:
        self.rows = [{"held_out_key": key}]  # what a checkpoint keeps beside the trainer's state
        self._train, self._scored = self._rows._divided(key, self._share)


class _Trainer(PrivateTrainer):
    """A row on which the dataset's or the model's code fails, or writes to the model, adds nothing."""

    fault: BaseException | None = None

    def skipping_faults(self, work: Callable[[Tensor], Any], indices: Tensor) -> list[Any]:
        """The results of `work` on parts of the indices, which together hold all that it can do."""
        try:
            return [work(indices)]
        except Exception as error:
            if any(map(_is_out_of_memory, (error, error.__cause__))):
                raise
            self.fault = self.fault or error
        halves = indices.tensor_split(2) if len(indices) > 1 else ()
        return [result for half in halves for result in self.skipping_faults(work, half)]

    def _sum(self, rows: Rows, indices: Tensor) -> tuple[Tensor, Tensor]:
        whole = super()._sum
        parts = self.skipping_faults(lambda part: whole(rows, part)[0], indices) or [
            whole(rows, indices[:0])[0]
        ]
        return sum(parts[1:], parts[0]), parts[0].new_zeros(())


def _is_out_of_memory(error: BaseException | None) -> bool:
    return isinstance(error, Exception) and is_out_of_memory(error)
