"""The `Rows` interface, through which training fetches a batch by its indices, and its two basic forms."""

from collections.abc import Sized
from dataclasses import dataclass
from typing import Any, Protocol, cast, runtime_checkable

import torch
from torch import Tensor
from torch.utils.data import Dataset, TensorDataset, default_collate

from trainables.errors import UserError


@runtime_checkable
class Rows(Protocol):
    def __len__(self) -> int: ...

    def take(self, indices: Tensor) -> tuple[Tensor, Tensor]:
        """Fresh copies of the inputs and targets at one or more indices, given on the CPU."""


@dataclass(frozen=True)
class TensorRows:
    """Rows held whole, on any device."""

    inputs: Tensor
    targets: Tensor

    def __post_init__(self) -> None:
        if len(self.inputs) != len(self.targets):
            raise UserError(
                f"There are {len(self.inputs):,} inputs but {len(self.targets):,} targets. "
                "Give one target per row."
            )

    def __len__(self) -> int:
        return len(self.inputs)

    def take(self, indices: Tensor) -> tuple[Tensor, Tensor]:
        indices = indices.to(self.inputs.device, non_blocking=True)
        return self.inputs.index_select(0, indices), self.targets.index_select(0, indices)


@dataclass(frozen=True)
class DatasetRows:
    """Rows read on demand from a dataset of (input, target) pairs, which need not fit in memory."""

    dataset: Dataset[Any]

    def __len__(self) -> int:
        return len(cast(Sized, self.dataset))

    def take(self, indices: Tensor) -> tuple[Tensor, Tensor]:
        inputs, targets = default_collate([self.dataset[index] for index in indices.tolist()])
        return inputs, targets


def as_rows(dataset: Any) -> Rows:
    """Rows from a pair of tensors or a map-style torch `Dataset`."""
    if isinstance(dataset, Rows):
        return dataset
    if type(dataset) is TensorDataset and len(dataset.tensors) == 2:
        return TensorRows(*dataset.tensors)
    if isinstance(dataset, tuple) and len(dataset) == 2 and hasattr(dataset[0], "shape"):
        return TensorRows(torch.as_tensor(dataset[0]), torch.as_tensor(dataset[1]))
    if hasattr(dataset, "__len__") and hasattr(dataset, "__getitem__"):
        return DatasetRows(dataset)
    raise UserError(
        f"Cannot draw Poisson batches from a {type(dataset).__name__}. Pass (inputs, targets) tensors or "
        "a torch Dataset that has a length and can be indexed; for a DataLoader, pass its .dataset."
    )
