"""Opacus's optimizer, with our clipping, noise and accounting."""

import secrets
from dataclasses import asdict, replace
from typing import Any

import torch
from opacus.optimizers import DPOptimizer
from torch import Tensor
from torch.optim import Optimizer

from trainables.accounting.accountant import accountant
from trainables.errors import UserError
from trainables.gradients.objective import Factor, Objective
from trainables.training.history import History
from trainables.training.mechanism import Mechanism
from trainables.training.opacus_adapter.loader import Pending, PoissonSampler
from trainables.training.opacus_adapter.model import PrivateModule
from trainables.training.randomness import Randomness

# A key of the first parameter group. Torch saves and loads it, so it follows a state into a plain optimizer.
HAS_STEPPED = "has_stepped_privately"
_SET_BY_CONFIG = ("noise_multiplier", "max_grad_norm", "expected_batch_size")


class PrivateOptimizer(DPOptimizer):
    """The `DPOptimizer` that `make_private` returns. Your torch optimizer makes its updates.

    `noise_multiplier` is the next step's σ. It follows the config's schedule, and cannot be set.
    """

    def __init__(
        self, optimizer: Optimizer, model: PrivateModule, sampler: PoissonSampler, mechanism: Mechanism
    ) -> None:
        super().__init__(
            optimizer,
            noise_multiplier=mechanism.plan.sigma,
            max_grad_norm=mechanism.bound,
            expected_batch_size=mechanism.plan.batch_size,
            loss_reduction=model.loss_reduction,
        )
        self._model, self._sampler, self._mechanism = model, sampler, mechanism
        self._history = History(mechanism.plan.steps_per_epoch)
        self._batch: _Batch | None = None
        self._state_was_loaded = self._may_update = False
        optimizer.register_step_pre_hook(self._check_update)

    def __setattr__(self, name: str, value: Any) -> None:
        if name in _SET_BY_CONFIG and name in vars(self):
            raise UserError(
                f"{name} cannot be changed, since ε is accounted for the config. Remove any noise or "
                "clipping scheduler. For noise that decays, use d2p or d2p2, with `schedule` and `decay`."
            )
        super().__setattr__(name, value)

    @property
    def epsilon(self) -> float:
        """The ε spent by the steps so far, at the config's δ.

        Raises:
            UserError: The loop was refused after a step, so earlier steps may have had the same fault.
        """
        self._check_accounted()
        # Two runs that parted and were merged by a load are priced as one long run. No step had less noise
        # than that gives it, since σ never rises.
        return accountant(self._mechanism.plan, self._mechanism.config.delta).after_steps(self.steps)

    @property
    def steps(self) -> int:
        """How many noisy steps have been taken, those that were rolled back included."""
        return len(self._history)

    @property
    def accumulating(self) -> bool:
        """Whether the last `step()` took only a part of a batch, under `BatchMemoryManager`."""
        return self._batch is not None

    def state_dict(self) -> dict[str, Any]:
        """The torch optimizer's state, and the steps that have been paid for. It holds no seed or key."""
        self._check_accounted()
        spent = {"plan": asdict(self._mechanism.plan), "counts": torch.tensor([self.steps, 0])}
        return self.original_optimizer.state_dict() | {"privacy": spent | self._history.state()}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Carry on from what `state_dict` returned.

        Going back refunds nothing: `epsilon` counts this optimizer's steps and the state's, each once, and σ
        goes on from there. Later batches and noise are new, whatever the seed.

        Raises:
            UserError: The state has no record of its steps, or was trained by another plan.
        """
        state = dict(state_dict)
        spent = state.pop("privacy", None)
        if spent is None:
            raise UserError(
                "This state has no record of the privacy that it spent, so ε would be too low. Save and load "
                "the state of the optimizer that make_private returns."
            )
        if spent["plan"] != asdict(self._mechanism.plan):
            raise UserError(
                "This state was trained with another n, batch size, σ, schedule or p, so ε would be wrong. "
                "Call make_private with the config that saved it."
            )
        self._history.merge(spent)
        self._mechanism = replace(self._mechanism, random=Randomness(None))
        self._sampler.mechanism = replace(self._mechanism, random=Randomness(None))
        self._state_was_loaded = True
        self._show_sigma()
        self.original_optimizer.load_state_dict(state)

    def pre_step(self, closure: Any = None) -> bool:
        """Clip the latest rows. If they end their batch, add noise, and return True to have it applied."""
        self.clip_and_accumulate()
        self._is_last_step_skipped = not (self._batch and self._batch.complete)
        if self._is_last_step_skipped:
            return False
        self.add_noise()
        self.scale_grad()
        if self.step_hook:
            self.step_hook(self)
        return True

    def clip_and_accumulate(self) -> None:
        """Add the latest rows' clipped gradients to their batch's sum, if they are those that were drawn."""
        objective, pending = self._model.objective, self._sampler.pending
        if self._model.refusal:
            raise _stopped(self._model.refusal)
        self._check_resumed()
        self._check_budget()
        with self._model.refusing_for_good():
            check_parameters(objective, self.original_optimizer)
            rows, gradients = self._model.take_row_gradients()
            rates = [float(group.get("lr") or 0) for group in self.param_groups]
            if self._batch is None or self._batch.pending is not pending:  # a loop may end in mid-batch
                self._batch = _Batch(pending, objective.zeros(), rates)
            self._batch.count(rows, rates)
        # Not in Opacus's `summed_grad`: that has no noise, and is pickled with its parameter.
        _add_clipped(objective, gradients, self._mechanism.factor, self._batch.total)

    def add_noise(self) -> None:
        """Pay for a step, and put its release in `grad`."""
        batch, objective = self._batch, self._model.objective
        if batch is None or not batch.complete:
            raise UserError("There is no whole batch to add noise to. Call optimizer.step().")
        self._batch, epoch = None, self._epoch
        self._history.add(secrets.randbits(63), epoch)
        with objective.autocast(False):
            release = self._mechanism.privatise(batch.total, epoch)
        for name, part in objective.split(release).items():
            parameter = objective.parameters[name]
            parameter.grad = torch.empty_like(parameter).copy_(part)
        self._may_update = self.param_groups[0][HAS_STEPPED] = True
        self._show_sigma()

    def signal_skip_step(self, do_skip: bool = True) -> None:
        """Told by `BatchMemoryManager`, for each part of a batch, whether more parts will follow."""
        self._sampler.pending.more_to_come.append(do_skip)

    def zero_grad(self, set_to_none: bool = False) -> None:
        """Clear the gradients, but not the sum of a batch that has more parts to come."""
        self._model.set_grad_sample_to_none()
        super().zero_grad(set_to_none)

    @property
    def accumulated_iterations(self) -> int:
        """How many batches a step takes, which is always one."""
        return 1

    @property
    def _epoch(self) -> int:
        return self.steps // self._mechanism.plan.steps_per_epoch + 1

    def _show_sigma(self) -> None:
        object.__setattr__(self, "noise_multiplier", self._mechanism.plan.sigma_in(self._epoch))

    def _check_budget(self) -> None:
        config = self._mechanism.config
        if config.epsilon is not None and self._epoch > config.epochs:
            raise UserError(
                f"The budget ε = {config.epsilon:g} was planned for {config.epochs} epochs, and their "
                f"{self.steps:,} steps are taken. To train longer, start again with more epochs."
            )

    def _check_accounted(self) -> None:
        if self._model.refusal and self.steps:
            raise _stopped(self._model.refusal)
        self._check_resumed()

    def _check_resumed(self) -> None:
        if self._model.state_was_loaded and not (self._state_was_loaded or self.steps):
            raise UserError(
                "The model's state was loaded without the optimizer's, which counts the steps behind it, so "
                "ε would be too low. Call optimizer.load_state_dict too. Load public weights before "
                "make_private."
            )

    def _check_update(self, *_: Any) -> None:
        """Runs before the torch optimizer's own `step`, which only ours may call."""
        allowed, self._may_update = self._may_update, False
        if not allowed and self._model.hooks_enabled:
            raise UserError(
                "This is the optimizer that was given to make_private, which does not clip or add noise. "
                "Call step() on the one that make_private returned."
            )


class _Batch:
    """The clipped sum of the sampler's next batch, which may arrive in parts."""

    def __init__(self, pending: Pending, total: Tensor, rates: list[float]) -> None:
        if not pending.sizes:
            raise _not_the_next_batch("The loader has drawn no batch for this step")
        self.pending, self.total, self.complete = pending, total, False
        self._rows_left, self._rates, self._in_parts = pending.sizes.popleft(), rates, False

    def count(self, rows: int, rates: list[float]) -> None:
        """Note a part's rows, and refuse them if they cannot be what the loader gave."""
        signals = self.pending.more_to_come
        if self.complete or (self._in_parts and not signals):
            raise _not_the_next_batch("The loader has given no more rows since the last step")
        if self._rows_left and not rows:
            raise _not_the_next_batch("No gradient has come through the model that make_private returned")
        self._in_parts = signals.popleft() if signals else False
        self._rows_left -= rows
        as_drawn = self._rows_left > 0 if self._in_parts else self._rows_left == 0
        if not as_drawn:
            raise _not_the_next_batch("This step's rows are not those of the loader's next batch")
        if rates != self._rates:
            raise UserError(
                "The learning rate changed between the parts of one batch, so it would reveal the batches' "
                "sizes, which ε does not cover. Write `if not optimizer.accumulating: scheduler.step()`."
            )
        self.complete = not self._in_parts


def _stopped(refusal: str) -> UserError:
    return UserError(f"This run was stopped, has no ε, and must be started again. {refusal}")


def _not_the_next_batch(problem: str) -> UserError:
    return UserError(
        f"{problem}, so ε would not hold. Take one forward pass, backward pass and step on each batch of the "
        "loader that make_private returned, whole and in order. Step on empty batches too, and evaluate with "
        "another loader."
    )


def check_parameters(objective: Objective, optimizer: Optimizer) -> None:
    """A parameter that only one of them has could be updated by its gradient without noise."""
    objective.check_parameters()
    held = [parameter for group in optimizer.param_groups for parameter in group["params"]]
    updated = {id(p) for p in held if p.requires_grad or p.grad is not None}
    for name, parameter in objective.parameters.items():
        if id(parameter) not in updated:
            raise UserError(
                f"The optimizer does not have the model's `{name}`. Make it from model.parameters(), after "
                "any change to the model, and freeze with requires_grad_(False) what is not to be trained."
            )
    if len(updated) > len(objective.parameters):
        raise UserError(
            "The optimizer would update a parameter that the model does not train, and without noise. Move "
            "it into the model, or out of the optimizer."
        )


@torch.no_grad()
def _add_clipped(objective: Objective, gradients: list[Tensor | None], factor: Factor, total: Tensor) -> None:
    """Add Σ factor(‖g‖)·g to `total`. As in the trainer, a row that is not finite adds nothing."""
    parts = [
        (part, each.reshape(len(each), -1))
        for part, each in zip(total.split(objective.sizes), gradients, strict=False)
        if each is not None  # these rows did not use the parameter
    ]
    if not parts:
        return
    with objective.autocast(False):
        squares = torch.stack([each.to(total.dtype).square().sum(1) for _, each in parts])
        norms = (squares.sum(0) + objective.underflow).sqrt()
        scales = factor(norms)
        finite = norms.isfinite() & scales.isfinite()
        kept = slice(None) if finite.all() else finite
        for part, each in parts:
            part += scales[kept] @ each[kept].to(total.dtype)
