"""The definition of the clipped sum: a loop over single rows. It runs any model, slowly."""

from collections.abc import Callable

import torch
from torch import Tensor

from trainables.gradients.objective import Factor, Objective


def row_gradient(objective: Objective, inputs: Tensor, targets: Tensor) -> tuple[Tensor, Tensor]:
    """The flat gradient and the loss of a batch of one row."""
    # The copy lets a model work in place on its input.
    loss = objective.row_loss(inputs.clone(), targets)
    flat = objective.zeros()
    if loss.requires_grad:
        gradients = torch.autograd.grad(loss, list(objective.parameters.values()), allow_unused=True)
        for piece, gradient in zip(objective.split(flat).values(), gradients, strict=True):
            if gradient is not None:
                piece.copy_(gradient.to_dense())
    return flat, loss.detach()


def add_clipped(
    objective: Objective,
    inputs: Tensor,
    targets: Tensor,
    factor: Factor,
    total: Tensor,
    after_row: Callable[[], None] = lambda: None,
) -> Tensor:
    """Add Σ factor(‖g‖)·g over these rows to `total`, and return their summed loss."""
    summed = total.new_zeros(())
    for row, target in zip(inputs.split(1), targets.split(1), strict=True):
        gradient, loss = row_gradient(objective, row, target)
        after_row()
        norm = (gradient.square().sum() + objective.underflow).sqrt()
        scale = objective.weighted(factor, target)(norm[None])[0]
        finite = norm.isfinite() & scale.isfinite()
        total += torch.where(finite, scale * gradient, 0)
        summed += torch.where(finite & loss.isfinite(), loss, 0)
    return summed
