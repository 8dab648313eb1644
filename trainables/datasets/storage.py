"""Rows kept in their compact form, and turned into a model's inputs one batch at a time."""

from collections.abc import Iterator
from dataclasses import dataclass, field

import torch
from torch import Tensor

from trainables.rows import Rows


@dataclass(frozen=True)
class Selection:
    """Some rows of a larger set, without a copy."""

    source: Rows
    positions: Tensor

    def __len__(self) -> int:
        return len(self.positions)

    def take(self, indices: Tensor) -> tuple[Tensor, Tensor]:
        return self.source.take(self.positions.index_select(0, indices))


@dataclass(frozen=True)
class ScaledRows:
    """Values of any type, usually bytes, that become (value − centre) / spread in float32."""

    values: Tensor
    targets: Tensor
    centre: Tensor
    spread: Tensor

    def __len__(self) -> int:
        return len(self.values)

    def take(self, indices: Tensor) -> tuple[Tensor, Tensor]:
        indices = indices.to(self.values.device, non_blocking=True)
        inputs = self.values.index_select(0, indices).float().sub_(self.centre).div_(self.spread)
        return inputs, self.targets.index_select(0, indices)


@dataclass(frozen=True)
class TableRows:
    """Scaled numbers, and for each category column the input slot that is 1.

    One-hot columns held whole would take hundreds of times the memory of the file.
    """

    numbers: Tensor
    slots: Tensor
    targets: Tensor
    width: int
    hats: tuple[int, ...] = field(default=(), kw_only=True)  # the columns of `numbers` that are hats

    def __len__(self) -> int:
        return len(self.targets)

    def take(self, indices: Tensor) -> tuple[Tensor, Tensor]:
        indices = indices.to(self.numbers.device, non_blocking=True)
        inputs = self.numbers.new_zeros(len(indices), self.width)
        inputs[:, : self.numbers.shape[1]] = self.numbers.index_select(0, indices)
        inputs.scatter_(1, self.slots.index_select(0, indices).long(), 1.0)
        return inputs, self.targets.index_select(0, indices)


@dataclass(frozen=True)
class TextRows(TableRows):
    """The same, followed by each token beside its attention mask, as `Packing.of_text` has them."""

    tokens: Tensor  # −1 for padding

    def take(self, indices: Tensor) -> tuple[Tensor, Tensor]:
        inputs, targets = super().take(indices)
        tokens = self.tokens.index_select(0, indices.to(self.tokens.device))
        pairs = torch.stack([tokens.clamp(min=0), tokens >= 0], dim=2).flatten(1)
        return torch.cat([inputs, pairs.float()], dim=1), targets


def batches(rows: Rows, size: int) -> Iterator[tuple[Tensor, Tensor]]:
    """Every row once, in order."""
    for start in range(0, len(rows), size):
        yield rows.take(torch.arange(start, min(start + size, len(rows))))


def source_of(rows: Rows) -> Rows:
    return rows.source if isinstance(rows, Selection) else rows


def with_source(rows: Rows, source: Rows) -> Rows:
    """The same choice of rows, from another form of their source."""
    return Selection(source, rows.positions) if isinstance(rows, Selection) else source


def tensors_of(rows: Rows) -> dict[str, Tensor]:
    """The tensors that hold these rows; none if they are read on demand."""
    return {name: value for name, value in vars(rows).items() if isinstance(value, Tensor)}


def targets_of(rows: Rows) -> Tensor:
    held = tensors_of(source_of(rows)).get("targets")
    if held is None:
        return torch.cat([targets for _, targets in batches(rows, 256)])
    return held[rows.positions] if isinstance(rows, Selection) else held
