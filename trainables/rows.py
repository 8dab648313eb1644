"""The `Rows` interface, through which training fetches a batch by its indices, and its two basic forms."""

from collections.abc import Mapping, Sized
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol, cast, runtime_checkable

import torch
from torch import Tensor
from torch.utils.data import Dataset, TensorDataset, default_collate

from trainables.basics.items import Item, is_plain, item_of
from trainables.basics.packing import Packing
from trainables.errors import UserError

Inputs = Tensor | Mapping[str, Tensor] | tuple[Tensor, ...] | list[Tensor]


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
class PackedRows(TensorRows):
    """Rows whose inputs the model is to get unpacked."""

    packing: Packing


@dataclass(frozen=True)
class DatasetRows:
    """Rows read on demand from a dataset, which need not fit in memory. items.py has the forms of a row."""

    dataset: Dataset[Any]
    max_length: int | None = None

    def __len__(self) -> int:
        return len(cast(Sized, self.dataset))

    def take(self, indices: Tensor) -> tuple[Tensor, Tensor]:
        rows = [self.dataset[index] for index in indices.tolist()]
        if self.max_length is None and all(
            is_plain(row) and row[0].shape == rows[0][0].shape for row in rows
        ):
            inputs, targets = default_collate(rows)
            return inputs, targets
        items = [item_of(row, self.max_length) for row in rows]
        for index, item in zip(indices.tolist(), items, strict=True):
            if _form(item) != _form(items[0]):
                raise UserError(
                    f"Row {int(indices[0])} holds {_form(items[0])}, but row {index} holds {_form(item)}. "
                    "Give every row the same shapes. For sequences of different lengths, set "
                    "dataset.max_length: each is then cut to that, or padded with zeros."
                )
        return torch.cat([item.inputs for item in items]), torch.stack([item.target for item in items])

    def item(self, index: int) -> Item:
        return item_of(self.dataset[index], self.max_length)

    @cached_property
    def packing(self) -> Packing | None:
        with torch.random.fork_rng([]):  # an augmentation must not use up a seeded run's draws
            row = self.dataset[0]
        return None if is_plain(row) else item_of(row, self.max_length).packing


def _form(item: Item) -> str:
    parts = item.packing.parts if item.packing else ()
    names = "".join(f"{part.name or 'input'} {part.dtype}{list(part.shape)}, " for part in parts)
    shapes = f"{tuple(item.inputs.shape[1:])} with a target of shape {tuple(item.target.shape)}"
    return f"{names}in all {shapes}" if names else f"an input of shape {shapes}"


def batch_of(inputs: Inputs, targets: Tensor) -> TensorRows:
    if isinstance(inputs, Tensor):
        return TensorRows(inputs, targets)
    packing = Packing.of(inputs)
    return PackedRows(packing.pack(inputs), targets, packing)


def as_rows(dataset: Any) -> Rows:
    """Rows from a pair of tensors or a map-style torch `Dataset`."""
    if isinstance(dataset, Rows):
        return dataset
    if type(dataset) is TensorDataset and len(dataset.tensors) == 2:
        return TensorRows(*dataset.tensors)
    if isinstance(dataset, tuple) and len(dataset) == 2 and hasattr(dataset[0], "shape"):
        return TensorRows(torch.as_tensor(dataset[0]), torch.as_tensor(dataset[1]))
    if isinstance(dataset, tuple) and len(dataset) == 2 and isinstance(dataset[0], Mapping):
        return batch_of(dataset[0], torch.as_tensor(dataset[1]))
    if hasattr(dataset, "__len__") and hasattr(dataset, "__getitem__"):
        return DatasetRows(dataset)
    raise UserError(
        f"Cannot draw Poisson batches from a {type(dataset).__name__}. Pass (inputs, targets) tensors or "
        "a torch Dataset that has a length and can be indexed; for a DataLoader, pass its .dataset."
    )
