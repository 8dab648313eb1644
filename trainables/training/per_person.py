"""Make a person the unit of privacy, by presenting all of their rows to the trainer as one.

The trainer then samples people and bounds each one's gradient, and the accounting is unchanged, with n the
number of people (Charles et al. 2024, "Fine-tuning large language models with user-level differential
privacy").
"""

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from trainables.basics.packing import logits_of
from trainables.datasets.persons import NO_ROW
from trainables.gradients.objective import Loss


def per_person(model: nn.Module, loss: Loss | None = None) -> tuple[nn.Module, Loss]:
    """A module and a loss for `PrivateTrainer` to train on `PersonRows`.

    A person's gradient is the mean over their rows, and is normalised once. The module holds `model` itself,
    so that is what to score and save. `loss` is that of a batch of one row; by default, cross-entropy.
    """
    return _EachRow(model), _MeanLoss(loss)


class _EachRow(nn.Module):
    def __init__(self, model: nn.Module) -> None:
        super().__init__()
        self.model, self.packing = model, getattr(model, "packing", None)

    def forward(self, inputs: Tensor) -> Tensor:
        return logits_of(self.model(inputs.flatten(0, 1))).unflatten(0, inputs.shape[:2])


class _MeanLoss(nn.Module):
    """It is a module so that the trainer's checks reach a `loss` that is one."""

    def __init__(self, loss: Loss | None) -> None:
        super().__init__()
        self.loss = loss

    def forward(self, outputs: Tensor, targets: Tensor) -> Tensor:
        outputs, targets = outputs.squeeze(0), targets.squeeze(0)  # the batch is one person
        is_empty = targets == NO_ROW
        is_row = ~is_empty.reshape(len(targets), -1).all(dim=1)
        # An empty place has the inputs of the first row. With its target too, any loss is defined there.
        targets = torch.where(is_row.view(-1, *[1] * (targets.dim() - 1)), targets, targets[:1])
        if self.loss is None:
            losses = F.cross_entropy(outputs, targets, reduction="none")
        else:
            rows = zip(outputs.split(1), targets.split(1), strict=True)
            losses = torch.stack([self.loss(output, target).sum() for output, target in rows])
        return (losses * is_row).sum() / is_row.sum().clamp(min=1)
