"""The public entry points: from a batch of rows to the sum of their clipped gradients."""

import logging
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import torch
from torch import Tensor, nn

from trainables.basics import devices, padding
from trainables.config.speed import Speed
from trainables.errors import UserError
from trainables.gradients import fast, guard, hardware, reference
from trainables.gradients.objective import Factor, Loss, Objective
from trainables.gradients.state import Snapshot, unchanged
from trainables.gradients.validation import validate
from trainables.rows import Inputs, Rows, batch_of

log = logging.getLogger(__name__)

DEFAULT_SPEED = Speed()
LOOP_ROWS = 64  # fetched at once for the loop over single rows
GROUPED_ROWS = 4096  # fetched at once to be grouped by length


@dataclass
class Plan:
    """How batches are computed. It has no bearing on the sum, beyond rounding."""

    fast: bool
    microbatch: int
    cuts: bool = False  # whether rows are grouped by length, with `microbatch` of the shortest at once
    slow_reason: str | None = None  # why it is not `fast`, unless that was asked for


class Gradients:
    """Sums of a model's per-row gradients, as flat vectors in the order of `named_parameters`.

    A row's gradient is that of `loss(model(row), target)` on a batch of that row alone, in whichever of train
    and eval mode the model is in. The model is left as it was found. No noise is added here.

    Args:
        model: Any module that computes each row's output from that row alone.
        loss: The loss of a batch of one row. The default is cross-entropy.
        speed: The microbatch size, the precision, and the choice of the fast path or the plain loop.
        weights: From a batch's targets, a number from 0 to 1 for each row, which scales its clipped gradient.

    Attributes:
        parameters: The trainable parameters, by name.
        layer_sizes: The number of trainable values in each layer.
        d: The length of the flat vectors.

    Raises:
        UserError: The model has a layer that cannot be trained privately, or nothing to train.

    Example:
        >>> import torch
        >>> from trainables.gradients import Gradients
        >>> from trainables.rows import TensorRows
        >>> gradients = Gradients(torch.nn.Linear(4, 2))
        >>> rows = TensorRows(torch.randn(8, 4), torch.randint(2, (8,)))
        >>> total, loss = gradients.clipped(rows, torch.arange(8), lambda norm: 1 / norm.clamp(min=1))
        >>> gradients.split(total)["weight"].shape
        torch.Size([2, 4])
    """

    def __init__(
        self,
        model: nn.Module,
        *,
        loss: Loss | None = None,
        speed: Speed = DEFAULT_SPEED,
        weights: Callable[[Tensor], Tensor] | None = None,
    ) -> None:
        validate(model)
        hardware.keep_freed_memory()
        self._objective = Objective(model, loss, weights)
        self._speed = speed
        self._plans: dict[object, Plan] = {}
        self.parameters = self._objective.parameters
        self.layer_sizes = self._objective.layer_sizes
        self.d = sum(self.layer_sizes)
        self.plan: Plan | None = None
        """How the latest batch was computed."""

    def clipped(self, rows: Rows, indices: Tensor, factor: Factor) -> tuple[Tensor, Tensor]:
        """Scale each row's gradient g by a function of its norm, and add them up.

        Args:
            rows: The dataset.
            indices: Which rows make up the batch. It may be empty.
            factor: The clipping rule.

        Returns:
            The flat vector Σ factor(‖g‖)·g, and the summed loss. A row whose gradient or norm is not finite
            adds zero to both.

        Raises:
            UserError: The model mixes rows, keeps state between them or fails on them; its parameters have
                been replaced; or one row's gradient does not fit in memory.
        """
        self._objective.check_parameters()
        if not len(indices):
            total = self._objective.zeros()
            return total, total.new_zeros(())
        objective = self._objective
        objective.taking(getattr(rows, "packing", None))
        with (
            torch.inference_mode(False),
            torch.enable_grad(),
            objective.autocast(False),
            unchanged(objective.model, objective.loss) as snapshot,
        ):
            plan = self.plan = self._plan_for(rows, indices)
            try:
                return self._sum_that_fits(rows, indices, factor, plan, snapshot)
            except UserError:
                raise
            except Exception as error:
                if not plan.fast:
                    raise
                slow_reason = guard.summary(error)
            # If the rows are at fault and not the fast path, this raises too, and the plan stands.
            snapshot.check()
            result = self._sum_that_fits(rows, indices, factor, replace(plan, fast=False), snapshot)
            plan.fast, plan.slow_reason = False, slow_reason
            _warn_of_slow_path(slow_reason)
            return result

    def plain(self, rows: Rows, indices: Tensor) -> tuple[Tensor, Tensor]:
        """Like `clipped` with a factor of 1: the unclipped Σ g, and the summed loss."""
        return self.clipped(rows, indices, torch.ones_like)

    def split(self, flat: Tensor) -> dict[str, Tensor]:
        """Views of a flat vector, shaped like the parameters and keyed by their names."""
        return self._objective.split(flat)

    def _sum_that_fits(
        self, rows: Rows, indices: Tensor, factor: Factor, plan: Plan, snapshot: Snapshot
    ) -> tuple[Tensor, Tensor]:
        """Halve the microbatch until it fits in memory. The rows stay: a smaller batch would change ε."""
        while True:
            try:
                return self._sum(rows, indices, factor, plan, snapshot)
            except Exception as error:
                if not hardware.is_out_of_memory(error):
                    raise
                microbatch = min(plan.microbatch, len(indices))
                if microbatch == 1:
                    raise UserError(
                        f"A single row's gradient does not fit in the memory of {self._objective.device}. "
                        "Use a smaller model, freeze some layers, or run fewer trials on the device at once."
                    ) from error
            snapshot.check()
            hardware.release_memory()
            plan.microbatch = microbatch // 2
            log.warning(
                "Out of memory: redoing the batch %d rows at a time. ε is unchanged.", plan.microbatch
            )

    def _sum(
        self, rows: Rows, indices: Tensor, factor: Factor, plan: Plan, snapshot: Snapshot
    ) -> tuple[Tensor, Tensor]:
        objective, bfloat16 = self._objective, self._speed.precision == "bfloat16"
        total = objective.zeros()
        loss = total.new_zeros(())
        for number, batch in enumerate(self._microbatches(rows, indices, plan)):
            if number:  # to compare all of a large model would take longer than a group of short rows does
                (snapshot.check_row if plan.cuts else snapshot.check)()
            if plan.fast:
                loss += fast.add_clipped(
                    objective, *batch, factor, total, snapshot.check_row, bfloat16=bfloat16
                )
            else:
                loss += reference.add_clipped(objective, *batch, factor, total, snapshot.check_row)
        return total, loss

    def _microbatches(self, rows: Rows, indices: Tensor, plan: Plan) -> Iterator[tuple[Tensor, Tensor]]:
        packing = self._objective.packing
        for part in _even_parts(indices, GROUPED_ROWS if plan.cuts else plan.microbatch):
            inputs, targets = self._fetch(rows, part)
            if not (plan.cuts and packing):
                yield inputs, targets
                continue
            for length, group in padding.groups(packing, inputs, targets):
                # Memory grows with the length and, in attention, with its square.
                cost = 1 if self._speed.microbatch else max(length / guard.SHORT * (1 + length / 512), 1)
                for each in _even_parts(group, max(int(plan.microbatch / cost), 1)):
                    yield padding.cut(packing, inputs[each], targets[each], length)

    def _fetch(self, rows: Rows, indices: Tensor) -> tuple[Tensor, Tensor]:
        inputs, targets = (hardware.send(tensor, self._objective.device) for tensor in rows.take(indices))
        return inputs, targets

    def _plan_for(self, rows: Rows, indices: Tensor) -> Plan:
        objective, packing = self._objective, self._objective.packing
        inputs, targets = self._fetch(rows, indices[:1])
        modes = tuple(layer.training for layer in objective.model.modules())
        form = (modes, inputs.device, inputs.dtype, targets.dtype, packing)
        exact = (*form, inputs.shape, targets.shape)
        # A plan that cuts padding serves batches of any length.
        per_position = packing and packing.has_mask and padding.is_per_position(packing, inputs, targets)
        any_length = (*form, None if per_position else targets.shape)
        if not (plan := self._plans.get(exact) or self._plans.get(any_length)):
            plan = self._new_plan(inputs, targets)
            self._plans[any_length if plan.cuts else exact] = plan
        return plan

    def _new_plan(self, inputs: Tensor, targets: Tensor) -> Plan:
        objective, speed = self._objective, self._speed
        validate(objective.model)  # again, since a layer's mode may have changed
        verdict = hardware.retrying(
            lambda: guard.examine(objective, inputs, targets, try_fast=speed.gradients == "fast"),
            objective.device,
        )
        if speed.precision == "bfloat16" and devices.lacks_bfloat16(objective.device):
            log.warning(
                "This %s has no bfloat16 arithmetic, so that can be many times slower than float32. Remove "
                "speed.precision.",
                "CPU" if objective.device.type == "cpu" else "GPU",
            )
        if verdict.slow_reason:
            _warn_of_slow_path(verdict.slow_reason)
        if speed.gradients == "fast" and not verdict.slow_reason:
            rows_at_once = hardware.microbatch_for(verdict.bytes_per_row, 4 * self.d, objective.device)
            return Plan(True, speed.microbatch or rows_at_once, verdict.cuts)
        return Plan(False, speed.microbatch or LOOP_ROWS, verdict.cuts, verdict.slow_reason)


def _even_parts(indices: Tensor, most: int) -> tuple[Tensor, ...]:
    """Even parts have few distinct shapes, and oneDNN compiles its kernels anew for each shape."""
    return indices.tensor_split(math.ceil(len(indices) / most))


def slow_path_warning(slow_reason: str) -> str:
    return f"This model takes a slower loop over single rows, with the same result: {slow_reason}."


def _warn_of_slow_path(slow_reason: str) -> None:
    log.warning("%s", slow_path_warning(slow_reason))


def clipped_sum(
    model: nn.Module, inputs: Inputs, targets: Tensor, *, gamma: float = 0.01, loss: Loss | None = None
) -> dict[str, Tensor]:
    """Sum the rows' gradients, each scaled to a length of at most 1: Σ g/(‖g‖+γ).

    Adding or removing a row moves the sum by at most 1. This adds no noise, so the result is not yet private.
    Dropout draws from torch's global generator, by position in the batch, so for a model with dropout that
    bound holds only while each other row keeps its mask. `PrivateTrainer` makes the masks secret instead.

    Args:
        model: Any module that computes each row's output from that row alone. It is left unchanged.
        inputs: The batch, with rows along the first dimension. A dict of tensors goes to the model as keyword
            arguments, and a tuple by position. If the output has `logits`, those are used.
        targets: One target for each row.
        gamma: γ, which keeps a tiny gradient from being scaled up to length 1.
        loss: The loss of a batch of one row. The default is cross-entropy.

    Returns:
        The sum for each trainable parameter, by its name.

    Raises:
        UserError: `gamma` is negative or not finite, the inputs and targets differ in number, or the model
            cannot be trained privately.

    Example:
        >>> import torch
        >>> from trainables import clipped_sum
        >>> sums = clipped_sum(torch.nn.Linear(4, 2), torch.randn(8, 4), torch.randint(2, (8,)))
        >>> sums["weight"].shape
        torch.Size([2, 4])
    """
    if not 0 <= gamma < math.inf:
        raise UserError(f"gamma must be a finite number, 0 or more, not {gamma}. The paper uses 0.01.")
    gradients, rows = Gradients(model, loss=loss), batch_of(inputs, targets)
    total, _ = gradients.clipped(rows, torch.arange(len(rows)), lambda norm: 1 / (norm + gamma))
    return gradients.split(total)
