"""Take apart one item of a user's `Dataset`: a pair, a longer tuple or a dict, of any length."""

import zlib
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from trainables.basics.packing import NO_TARGET, Packing
from trainables.errors import UserError

_LABEL_KEYS = ("label", "labels", "target", "targets", "y")


class Item(NamedTuple):
    inputs: Tensor  # a batch of one row
    label: Tensor | str
    packing: Packing | None

    @property
    def target(self) -> Tensor:
        """A word stands as its hash, until the classes are known."""
        return torch.tensor(zlib.crc32(self.label.encode())) if isinstance(self.label, str) else self.label


def item_of(row: Any, max_length: int | None = None) -> Item:
    """With `max_length`, each input's first dimension is cut to that, or filled up with zeros."""
    inputs, label = _parted(row)
    if isinstance(inputs, Mapping):
        batch: Any = {str(name): _input(value, max_length) for name, value in inputs.items()}
    elif isinstance(inputs, tuple | list) and any(hasattr(each, "shape") and each.shape for each in inputs):
        batch = [_input(value, max_length) for value in inputs]
    else:
        return Item(_input(inputs, max_length), _label(label, max_length, inputs), None)
    packing = Packing.of(batch)
    first = next(iter(inputs.values() if isinstance(inputs, Mapping) else inputs))
    return Item(packing.pack(batch), _label(label, max_length, first), packing)


def is_plain(row: Any) -> bool:
    """Whether torch can collate it into one tensor of inputs and one of targets."""
    is_pair = isinstance(row, tuple | list) and len(row) == 2
    return is_pair and hasattr(row[0], "shape") and not isinstance(row[1], str | bytes | list | tuple)


def _parted(row: Any) -> tuple[Any, Any]:
    if isinstance(row, Mapping):
        keys = [key for key in _LABEL_KEYS if key in row]
        if not keys or len(row) < 2:
            raise UserError(
                f"A row is a dict with the keys {', '.join(map(str, row))}. Call its target `label`, and "
                "give one input or more beside it."
            )
        return {name: value for name, value in row.items() if name != keys[0]}, row[keys[0]]
    if not isinstance(row, tuple | list) or len(row) < 2:
        raise UserError(f"A row is a {type(row).__name__}. Give (input, label), or a dict with `label`.")
    return row[0] if len(row) == 2 else tuple(row[:-1]), row[-1]


def _tensor(value: Any) -> Tensor:
    if isinstance(value, Tensor):
        return value.detach().cpu()
    array = np.asarray(value)
    if array.dtype.kind not in "biuf":
        raise UserError(
            f"A row holds a {type(value).__name__} where numbers should be. Make it a tensor, or leave it "
            "out. To learn from text, save a table and name its column in dataset.text."
        )
    return torch.tensor(array)


def _input(value: Any, max_length: int | None) -> Tensor:
    tensor = _tensor(value)
    return _sized(tensor.float() if tensor.is_floating_point() else tensor, max_length, 0)[None]


def _label(value: Any, max_length: int | None, first_input: Any) -> Tensor | str:
    if isinstance(value, str | bytes):
        return value.decode(errors="replace") if isinstance(value, bytes) else str(value)
    label = _tensor(value)
    # Whole numbers, one for each position of the input, are padded with it.
    is_per_position = label.ndim == 1 and label.shape == _tensor(first_input).shape[:1]
    return (
        _sized(label, max_length, NO_TARGET) if is_per_position and not label.is_floating_point() else label
    )


def _sized(values: Tensor, length: int | None, fill: int) -> Tensor:
    if length is None or values.ndim == 0:
        return values
    padding = values.new_full((max(length - len(values), 0), *values.shape[1:]), fill)
    return torch.cat([values[:length], padding])
