"""Weigh each row by its class."""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from trainables.errors import UserError


def weights_of_rows(class_weights: Sequence[float]) -> Callable[[Tensor], Tensor]:
    """The largest weight becomes 1. A unit with several targets, as a person has, gets their mean weight."""
    given = [float(weight) for weight in class_weights]
    if not all(0 <= weight < math.inf for weight in given) or not any(given):
        raise UserError(f"class_weights must be 0 or more, and not all 0. They are {given}.")
    table = torch.tensor(given) / max(given)

    def weights(targets: Tensor) -> Tensor:
        if targets.is_floating_point():
            raise UserError("class_weights needs each target to be a class's number. Make them integers.")
        targets = targets.reshape(len(targets), -1).long()
        known = (targets >= 0) & (targets < len(table))
        return (table.to(targets.device)[targets * known] * known).sum(1) / known.sum(1).clamp(min=1)

    return weights
