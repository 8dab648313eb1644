"""The clipped sum of a microbatch from one forward and one backward pass."""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn import functional as F
from torch.nn.attention import SDPBackend, sdpa_kernel

from trainables.gradients import perceptron
from trainables.gradients.forms import Form, Stacked, combine
from trainables.gradients.hardware import full_precision
from trainables.gradients.kernels import KERNELS
from trainables.gradients.objective import Factor, Objective
from trainables.gradients.tape import Branches, Tape

# vmap then loops over that one operation. Its message asks the user to write to torch's authors.
warnings.filterwarnings("ignore", "There is a performance drop because we have not yet implemented")


@dataclass(frozen=True)
class RowGradients:
    """The gradients and losses of some rows."""

    objective: Objective
    forms: dict[str, Form]
    losses: Tensor
    bytes: int
    """An estimate of the memory that they took."""

    def norms(self) -> Tensor:
        squares = torch.full_like(self.losses, self.objective.underflow)
        for form in self.forms.values():
            squares += form.squares()
        return squares.sqrt_()

    @torch.no_grad()
    @full_precision()
    def add_clipped(self, factor: Factor, total: Tensor) -> Tensor:
        """Add Σ factor(‖g‖)·g to `total`, and return the summed loss."""
        norms = self.norms()
        scale = factor(norms).to(total.dtype)
        losses, finite = self.losses, None
        # Only on the CPU is it free to look before cleaning; a GPU would have to stop and report.
        if not (norms.is_cpu and math.isfinite((norms + scale + losses).sum())):
            finite = norms.isfinite() & scale.isfinite()
            scale, losses = torch.where(finite, scale, 0), torch.where(finite & losses.isfinite(), losses, 0)
        totals = self.objective.split(total)
        for name, form in self.forms.items():
            (form if finite is None else form.only(finite)).add_to(totals[name], scale)
        return losses.sum()


def add_clipped(
    objective: Objective,
    inputs: Tensor,
    targets: Tensor,
    factor: Factor,
    total: Tensor,
    before_pass: Callable[[], None] = lambda: None,
    *,
    bfloat16: bool = False,
) -> Tensor:
    """Add Σ factor(‖g‖)·g over these rows to `total`, and return their summed loss.

    Rows that take different branches need further passes. `before_pass` must undo what the last one left.
    """
    version = inputs._version
    try:
        per_row = row_gradients(objective, inputs, targets, bfloat16=bfloat16)
        return per_row.add_clipped(objective.weighted(factor, targets), total)
    except Branches as branches:
        taken = branches.taken
    if inputs._version != version:
        raise RuntimeError("it writes to its input and then branches on a row's values")
    loss = total.new_zeros(())
    for rows in (taken, ~taken):
        before_pass()
        loss += add_clipped(
            objective, inputs[rows], targets[rows], factor, total, before_pass, bfloat16=bfloat16
        )
    return loss


def row_gradients(
    objective: Objective, inputs: Tensor, targets: Tensor, *, bfloat16: bool = False
) -> RowGradients:
    layers = None if bfloat16 or objective.packing else perceptron.layers_of(objective, inputs, targets)
    if layers:
        uses, losses = perceptron.backpropagate(layers, inputs, targets)
        used = sum(
            2 * form.values.nbytes for forms in uses.values() for form in forms if type(form) is Stacked
        )
    else:
        tape = Tape(objective.parameters.values(), KERNELS, len(inputs), bfloat16=bfloat16)
        # The fused attention kernels have no rule for vmap.
        with sdpa_kernel(SDPBackend.MATH), objective.autocast(bfloat16):
            losses = _losses(objective, tape, inputs, targets).to(objective.dtype)
        uses, used = tape.backward(losses, objective.dtype), tape.bytes
    with torch.no_grad():
        named = objective.parameters.items()
        forms = {name: combine(uses.pop(id(p)), bfloat16) for name, p in named if id(p) in uses}
    used += inputs.nbytes + sum(form.values.nbytes for form in forms.values() if type(form) is Stacked)
    return RowGradients(objective, forms, losses.detach(), used)


def bytes_per_row(objective: Objective, inputs: Tensor, targets: Tensor) -> float:
    """Roughly the memory that each row of a microbatch takes, from passes over one row and copies of it."""

    def measure(n: int) -> int:
        saved: list[int] = []

        def note(tensor: Tensor) -> Tensor:
            saved.append(tensor.nbytes)
            return tensor.detach()

        # Only the tape sees frozen layers, and only autograd sees inside attention.
        with torch.autograd.graph.saved_tensors_hooks(note, lambda tensor: tensor):
            copies = [0] * n  # which all take the same branches
            return row_gradients(objective, inputs[copies], targets[copies]).bytes + sum(saved)

    return (measure(len(inputs)) - measure(1)) / (len(inputs) - 1)


def _losses(objective: Objective, tape: Tape, inputs: Tensor, targets: Tensor) -> Tensor:
    if objective.loss is not None or targets.dim() != 1:
        return tape.run(objective.row_loss, inputs, targets)
    # Cross-entropy keeps rows apart by itself, and under vmap it is rebuilt from a dozen operations.
    return F.cross_entropy(tape.run(objective.logits, inputs).squeeze(1), targets, reduction="none")
