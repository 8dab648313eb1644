"""A model of one's own. `input_shape` and `n_classes` come from the data, and `width` from the search."""

import math

from torch import Tensor, nn


class Gated(nn.Module):
    def __init__(self, n_inputs: int, n_classes: int, width: int) -> None:
        super().__init__()
        self.value = nn.Linear(n_inputs, width)
        self.gate = nn.Linear(n_inputs, width)
        self.head = nn.Linear(width, n_classes)

    def forward(self, inputs: Tensor) -> Tensor:
        inputs = inputs.flatten(1)
        return self.head(self.value(inputs).tanh() * self.gate(inputs).sigmoid())


def build(input_shape: tuple[int, ...], n_classes: int, width: int = 32) -> nn.Module:
    return Gated(math.prod(input_shape), n_classes, width)
