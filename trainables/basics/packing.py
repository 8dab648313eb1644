"""Carry a row of several inputs as one tensor, so that storing, sampling and clipping know no other form.

The inputs of a fixed size come first. Those that run along an attention mask follow, position by position, so
that cutting the tensor's end cuts each of them alike.
"""

import inspect
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import torch
from torch import Tensor, nn

from trainables.errors import UserError

MASK = "attention_mask"
NO_TARGET = -100  # torch's code for a place that has nothing to predict
_LARGEST_WHOLE_FLOAT = 2**24


@dataclass(frozen=True)
class Part:
    name: str  # "" for one that is passed by position
    shape: tuple[int, ...]  # of a row or, for one that runs `along` the mask, of a position
    dtype: str
    along: bool = False

    @property
    def size(self) -> int:
        return math.prod(self.shape)


@dataclass(frozen=True)
class Packing:
    parts: tuple[Part, ...]

    @classmethod
    def of(cls, inputs: Mapping[str, Tensor] | Sequence[Tensor]) -> Self:
        """From a batch of inputs."""
        named = list(inputs.items()) if isinstance(inputs, Mapping) else [("", each) for each in inputs]
        if not named:
            raise UserError("There are no inputs. Give a tensor, or a dict or tuple of tensors.")
        for name, value in named:
            if not isinstance(value, Tensor) or value.ndim == 0 or len(value) != len(named[0][1]):
                raise UserError(
                    f"The input {name!r} is not a tensor with a row for each of the others'. Pass only such "
                    "tensors, and build any constant into the model."
                )
        mask = dict(named).get(MASK)
        has_mask = mask is not None and mask.ndim == 2 and len(named) > 1

        def part(name: str, value: Tensor) -> Part:
            along = has_mask and mask is not None and value.shape[:2] == mask.shape
            return Part(name, tuple(value.shape[1 + along :]), str(value.dtype).removeprefix("torch."), along)

        return cls(tuple(part(name, value) for name, value in named))

    @classmethod
    def of_text(cls, table_width: int) -> Self:
        """Tokens, beside a table's other inputs. They are stored as floats."""
        tokens = (Part("input_ids", (), "int64", along=True), Part(MASK, (), "int64", along=True))
        return cls((Part("table", (table_width,), "float32"), *tokens))

    @property
    def has_mask(self) -> bool:
        return any(part.along for part in self.parts)

    def pack(self, inputs: Mapping[str, Tensor] | Sequence[Tensor]) -> Tensor:
        values = list(inputs.values() if isinstance(inputs, Mapping) else inputs)
        if len(values) == 1:
            return values[0]
        kinds = {value.dtype for value in values if value.is_floating_point()}
        dtype = torch.float64 if torch.float64 in kinds else torch.float32 if kinds else torch.int64
        fixed, along = [], []
        for part, value in zip(self.parts, values, strict=True):
            could_round = (
                dtype == torch.float32 and value.dtype in (torch.int32, torch.int64) and value.numel()
            )
            if could_round and value.abs().max() > _LARGEST_WHOLE_FLOAT:
                raise UserError(
                    f"The input {part.name!r} has a number above 2²⁴. Renumber its values from 0."
                )
            if part.along:
                along.append(value.reshape(*value.shape[:2], part.size).to(dtype))
            else:
                fixed.append(value.reshape(len(value), part.size).to(dtype))
        return torch.cat([*fixed, torch.cat(along, 2).flatten(1)] if along else fixed, 1)

    def unpack(self, packed: Tensor) -> list[Tensor]:
        if len(self.parts) == 1:
            return [packed]
        values = []
        for part, view in zip(self.parts, self._views(packed), strict=True):
            dtype = getattr(torch, part.dtype)
            view = view.round() if view.is_floating_point() and not dtype.is_floating_point else view
            values.append(view.reshape(*view.shape[:-1], *part.shape).to(dtype).contiguous())
        return values

    def call(self, model: nn.Module, packed: Tensor) -> Any:
        """The model's output or, if that has `logits`, those."""
        values = self.unpack(packed)
        if self.parts[0].name and not (len(values) == 1 and _lacks_argument(model, self.parts[0].name)):
            return logits_of(
                model(**{part.name: value for part, value in zip(self.parts, values, strict=True)})
            )
        return logits_of(model(*values))

    def mask(self, packed: Tensor) -> Tensor:
        """A view of the attention mask."""
        return self._views(packed)[[part.name for part in self.parts].index(MASK)][..., 0]

    def cut(self, packed: Tensor, length: int) -> Tensor:
        """The first `length` positions."""
        return packed[..., : self._size(along=False) + length * self._size(along=True)]

    def _size(self, *, along: bool) -> int:
        return sum(part.size for part in self.parts if part.along == along)

    def _views(self, packed: Tensor) -> list[Tensor]:
        end, starts = self._size(along=False), [0, 0]
        sources = [packed]
        if self.has_mask:
            step = self._size(along=True)
            sources.append(packed[..., end:].unflatten(-1, ((packed.shape[-1] - end) // step, step)))
        views = []
        for part in self.parts:
            views.append(sources[part.along][..., starts[part.along] : starts[part.along] + part.size])
            starts[part.along] += part.size
        return views


class Unpacking(nn.Module):
    """`model`, taking packed rows. With `ignores_padding`, it is scored without most of theirs."""

    def __init__(self, model: nn.Module, packing: Packing, *, ignores_padding: bool = False) -> None:
        super().__init__()
        self.model, self.packing, self.ignores_padding = model, packing, ignores_padding

    def forward(self, packed: Tensor) -> Any:
        return self.packing.call(self.model, packed)


def logits_of(outputs: Any) -> Any:
    if isinstance(outputs, Mapping) and "logits" in outputs:
        return outputs["logits"]
    return getattr(outputs, "logits", outputs)


def _lacks_argument(model: nn.Module, name: str) -> bool:
    parameters = inspect.signature(model.forward).parameters
    return name not in parameters and all(each.kind != each.VAR_KEYWORD for each in parameters.values())
