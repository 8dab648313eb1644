"""The clipped sum of a microbatch from one forward and one backward pass."""

from dataclasses import dataclass

import torch
from torch import Tensor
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
        # Squares that underflow are lost, and this is the most that they can come to.
        lost = sum(self.objective.sizes) * torch.finfo(self.objective.dtype).tiny
        start = torch.full_like(self.losses, lost)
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
    tape = Tape(objective.parameters.values(), KERNELS, len(inputs))
    # The fused attention kernels have no rule for vmap.
    with sdpa_kernel(SDPBackend.MATH), objective.autocast(bfloat16):
        losses = tape.run(objective.row_loss, inputs, targets)
    with objective.autocast(False):
        uses = tape.backward(losses, objective.dtype)
        with torch.no_grad():
            forms = {
                name: combine(uses.pop(id(p))) for name, p in objective.parameters.items() if id(p) in uses
            }
    written = sum(form.values.nbytes for form in forms.values() if isinstance(form, Stacked))
    return RowGradients(objective, forms, losses.detach().to(objective.dtype), tape.bytes + written)
