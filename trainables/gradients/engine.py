"""The entry points: a batch in, a flat sum of gradients out."""

import torch
from torch import Tensor, nn

from trainables.gradients import reference
from trainables.gradients.objective import Factor, Loss, Objective
from trainables.gradients.validation import validate
from trainables.rows import Rows, TensorRows
from trainables.speed import Speed


class Gradients:
    def __init__(self, model: nn.Module, *, loss: Loss | None = None, speed: Speed = Speed()) -> None:  # noqa: B008
        validate(model)
        self._objective = Objective(model, loss)
        self._speed = speed
        self.parameters = self._objective.parameters
        self.layer_sizes = self._objective.layer_sizes
        self.d = sum(self.layer_sizes)

    @torch.enable_grad()
    def clipped(self, rows: Rows, indices: Tensor, factor: Factor) -> tuple[Tensor, Tensor]:
        """Σ factor(‖g‖)·g as a flat vector, and the summed loss. A row that is not finite adds zero."""
        total = self._objective.zeros()
        loss = total.new_zeros(())
        for part in indices.split(self._speed.microbatch or 64) if len(indices) else ():
            inputs, targets = (tensor.to(total.device) for tensor in rows.take(part))
            loss += reference.add_clipped(self._objective, inputs, targets, factor, total)
        return total, loss

    def plain(self, rows: Rows, indices: Tensor) -> tuple[Tensor, Tensor]:
        """Σ g as a flat vector, and the summed loss."""
        return self.clipped(rows, indices, torch.ones_like)


def clipped_sum(
    model: nn.Module, inputs: Tensor, targets: Tensor, *, gamma: float = 0.01, loss: Loss | None = None
) -> dict[str, Tensor]:
    """Σ g/(‖g‖+γ) over the rows, by parameter name."""
    gradients = Gradients(model, loss=loss)
    total, _ = gradients.clipped(
        TensorRows(inputs, targets), torch.arange(len(inputs)), lambda n: 1 / (n + gamma)
    )
    return gradients._objective.split(total)
