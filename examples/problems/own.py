"""A loss, a metric, and a dataset of made-up visits with a model for it."""

import torch
from torch import Tensor, nn
from torch.nn import functional as F

N_CODES = 10


def huber(outputs: Tensor, targets: Tensor) -> Tensor:
    """Both are in standard deviations of the target."""
    return F.huber_loss(outputs, targets, delta=0.5)


def within_a_tenth(outputs: Tensor, targets: Tensor) -> Tensor:
    """Both are in the target's own units. It is a mean over rows, from 0 to 1, so `fit` takes it too."""
    return ((outputs - targets).abs() < 0.1 * targets).double().mean()


def visits(seed: int = 0) -> list[dict[str, object]]:
    """Each row has a sequence of codes, of its own length, and a number. Code 0 is left for padding."""
    random, rows = torch.Generator().manual_seed(seed), []
    for length in torch.randint(2, 9, (2000,), generator=random).tolist():
        codes, age = torch.randint(1, N_CODES, (length,), generator=random), torch.randn((), generator=random)
        rows.append({"codes": codes, "age": age, "label": "returns" if 3 in codes or age > 1 else "stays"})
    return rows


class Visits(nn.Module):
    def __init__(self, n_classes: int) -> None:
        super().__init__()
        self.codes, self.age = nn.Embedding(N_CODES, n_classes, padding_idx=0), nn.Linear(1, n_classes)
        nn.init.zeros_(self.codes.weight)

    def forward(self, codes: Tensor, age: Tensor) -> Tensor:
        return self.codes(codes).sum(dim=1) + self.age(age[:, None])
