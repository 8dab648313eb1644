"""The clipped sum of a microbatch from one forward and one backward pass."""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn import functional as F
from torch.nn.attention import SDPBackend, sdpa_kernel

from trainables.gradients.forms import Form, Stacked, combine
from trainables.gradients.hardware import full_precision
from trainables.gradients.kernels import KERNELS
from trainables.gradients.objective import Factor, Objective
from trainables.gradients.tape import Tape


@dataclass(frozen=True)
class RowGradients:
    """The gradients and losses of some rows."""

    objective: Objective
    forms: dict[str, Form]
    losses: Tensor
    bytes: int
    """An estimate of the memory that they took."""

    def norms(self) -> Tensor:
        start = torch.full_like(self.losses, self.objective.underflow)
        return sum((form.squares() for form in self.forms.values()), start).sqrt()

    @torch.no_grad()
    @full_precision()
    def add_clipped(self, factor: Factor, total: Tensor) -> Tensor:
        """Add Σ factor(‖g‖)·g to `total`, and return the summed loss."""
        norms = self.norms()
        scale = factor(norms).to(total.dtype)
        finite = norms.isfinite() & scale.isfinite()
        scale = torch.where(finite, scale, 0)
        # Only on the CPU is it free to look before cleaning; a GPU would have to stop and report.
        clean = finite.is_cpu and bool(finite.all())
        totals = self.objective.split(total)
        for name, form in self.forms.items():
            (form if clean else form.only(finite)).add_to(totals[name], scale)
        return torch.where(finite & self.losses.isfinite(), self.losses, 0).sum()


def row_gradients(
    objective: Objective, inputs: Tensor, targets: Tensor, *, bfloat16: bool = False
) -> RowGradients:
    tape = Tape(objective.parameters.values(), KERNELS, len(inputs), bfloat16=bfloat16)
    # The fused attention kernels have no rule for vmap.
    with sdpa_kernel(SDPBackend.MATH), objective.autocast(bfloat16):
        losses = _losses(objective, tape, inputs, targets)
    with objective.autocast(False):
        uses = tape.backward(losses, objective.dtype)
        with torch.no_grad():
            forms = {
                name: combine(uses.pop(id(p)), bfloat16)
                for name, p in objective.parameters.items()
                if id(p) in uses
            }
    written = inputs.nbytes + sum(form.values.nbytes for form in forms.values() if isinstance(form, Stacked))
    return RowGradients(objective, forms, losses.detach().to(objective.dtype), tape.bytes + written)


def bytes_per_row(objective: Objective, inputs: Tensor, targets: Tensor) -> float:
    """Roughly the memory that each row of a microbatch takes, from passes over one of these rows and all."""

    def measure(n: int) -> int:
        saved: list[int] = []

        def note(tensor: Tensor) -> Tensor:
            saved.append(tensor.nbytes)
            return tensor.detach()

        # Only the tape sees frozen layers, and only autograd sees inside attention.
        with torch.autograd.graph.saved_tensors_hooks(note, lambda tensor: tensor):
            return row_gradients(objective, inputs[:n].clone(), targets[:n]).bytes + sum(saved)

    return (measure(len(inputs)) - measure(1)) / (len(inputs) - 1)


def _losses(objective: Objective, tape: Tape, inputs: Tensor, targets: Tensor) -> Tensor:
    if objective.loss is not None or targets.dim() != 1:
        return tape.run(objective.row_loss, inputs, targets)
    # Cross-entropy keeps rows apart by itself, and under vmap it is rebuilt from a dozen operations.
    return F.cross_entropy(tape.run(objective.model, inputs).squeeze(1), targets, reduction="none")
