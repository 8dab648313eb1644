"""The forms in which one parameter's per-row gradients are held. Dimension 0 is always the row.

The guarantee rests on each form keeping one promise: `squares` is not less, beyond rounding, than the squared
length of what `add_to` adds for that row at scale 1.
"""

from dataclasses import dataclass, replace
from typing import Protocol, Self, cast

import torch
from torch import Tensor

from trainables.gradients.products import add_outer, per_row

CHUNK = 4096  # the most numbers in one float32 accumulation


class Form(Protocol):
    def squares(self) -> Tensor:
        """Each row's squared norm."""

    def add_to(self, total: Tensor, scale: Tensor) -> None:
        """total += Σ scale[row]·gradient[row], with `total` shaped like the parameter."""

    def only(self, keep: Tensor) -> Self:
        """With the other rows zeroed. A scale of zero is not enough, since 0·NaN is NaN."""

    def dense(self) -> Tensor:
        """The gradients themselves, as (rows, *parameter's shape)."""


@dataclass(frozen=True)
class Stacked:
    """The gradients written out, with the parameter's dimensions in `order` if that is given."""

    values: Tensor
    order: tuple[int, ...] | None = None
    known_squares: Tensor | None = None

    def squares(self) -> Tensor:
        return _squared_norms(self._flat) if self.known_squares is None else self.known_squares

    def add_to(self, total: Tensor, scale: Tensor) -> None:
        if total.dim() == self.values.dim() - 1 == 1:
            total.addmv_(self.values.T, scale)
        else:
            ordered = total.permute(self.order) if self.order else total
            ordered += (scale[None] @ self._flat).view(ordered.shape)

    def only(self, keep: Tensor) -> Self:
        return replace(self, values=_zero_other_rows(self.values, keep))

    def dense(self) -> Tensor:
        if not self.order:
            return self.values
        return self.values.permute(0, *(self.order.index(axis) + 1 for axis in range(len(self.order))))

    @property
    def _flat(self) -> Tensor:
        return self.values if self.values.dim() == 2 else self.values.reshape(len(self.values), -1)


@dataclass(frozen=True)
class Outer:
    """Σₜ gₜ·aₜᵀ, never written out: g is (rows, T, out) and a is (rows, T, in).

    That matrix is the parameter with its dimensions in `order`, which gives it `shape`.
    """

    g: Tensor
    a: Tensor
    shape: tuple[int, ...]
    order: tuple[int, ...] | None = None

    def squares(self) -> Tensor:
        if self.g.shape[1] == 1:
            # A factor whose squares underflow must not hide a huge one.
            tiny = torch.finfo(self.g.dtype).tiny
            g, a = (_squared_norms(x.squeeze(1)).add_(x.shape[2] * tiny) for x in (self.g, self.a))
            return g.mul_(a)
        return _ghost_squared_norms(_gram(self.g) * _gram(self.a), self.g.dtype)

    def add_to(self, total: Tensor, scale: Tensor) -> None:
        g, a = self.g, self.a
        if g.shape[2] <= a.shape[2]:
            g = g * scale.view(-1, 1, 1)
        else:
            a = a * scale.view(-1, 1, 1)
        g, a = g.flatten(0, 1), a.flatten(0, 1)
        if self.order:
            total.permute(self.order).add_((g.T @ a).view(self.shape))
        else:
            add_outer(total.view(g.shape[1], a.shape[1]), g, a)

    def only(self, keep: Tensor) -> Self:
        return replace(self, g=_zero_other_rows(self.g, keep), a=_zero_other_rows(self.a, keep))

    def dense(self) -> Tensor:
        return self.stacked().dense()

    def stacked(self, bfloat16: bool = False) -> Stacked:
        return Stacked(per_row(self.g.mT, self.a, bfloat16).view(len(self.g), *self.shape), self.order)


@dataclass(frozen=True)
class Lookup:
    """gₜ added to entry idsₜ of a table: g is (rows, T, width) and ids is (rows, T)."""

    g: Tensor
    ids: Tensor
    entries: int

    def squares(self) -> Tensor:
        return _squared_norms(self._merged().flatten(1))

    def add_to(self, total: Tensor, scale: Tensor) -> None:
        total.index_add_(0, self.ids.flatten(), (self._merged() * scale[:, None, None]).flatten(0, 1))

    def only(self, keep: Tensor) -> Self:
        return replace(self, g=_zero_other_rows(self.g, keep))

    def dense(self) -> Tensor:
        return self._scatter(self.ids, self.entries)

    def _merged(self) -> Tensor:
        """g with the repeats of an id added into one of its places, so that nothing is left to cancel."""
        ordered, places = self.ids.sort(dim=1, stable=True)
        first = places.gather(1, torch.searchsorted(ordered.contiguous(), self.ids.contiguous()))
        return self._scatter(first, self.g.shape[1])

    def _scatter(self, places: Tensor, length: int) -> Tensor:
        rows, _, width = self.g.shape
        starts = length * torch.arange(rows, device=places.device)
        table = self.g.new_zeros(rows * length, width)
        table.index_add_(0, (places + starts[:, None]).flatten(), self.g.flatten(0, 1))
        return table.view(rows, -1, width)


def combine(uses: list[Form], bfloat16: bool) -> Form:
    """Merge all the uses of a parameter before any norm is taken, since ‖a+b‖² ≠ ‖a‖²+‖b‖²."""
    form = uses[0]
    if len(uses) > 1:
        if isinstance(form, Outer) and all(isinstance(u, Outer) and u.order == form.order for u in uses):
            outers = cast(list[Outer], uses)
            form = replace(form, g=torch.cat([u.g for u in outers], 1), a=torch.cat([u.a for u in outers], 1))
        elif isinstance(form, Lookup) and all(isinstance(u, Lookup) for u in uses):
            tables = cast(list[Lookup], uses)
            form = replace(
                form, g=torch.cat([u.g for u in tables], 1), ids=torch.cat([u.ids for u in tables], 1)
            )
        else:
            form = Stacked(sum((u.dense() for u in uses[1:]), form.dense()).contiguous())
    if isinstance(form, Outer):
        _, places, n_in = form.a.shape
        if not ghost_is_cheaper(places, n_in, form.g.shape[2], form.g.device):
            return form.stacked(bfloat16)
    return form


def ghost_is_cheaper(places: int, n_in: int, n_out: int, device: torch.device) -> bool:
    """Whether two T×T Gram matrices in float64 cost less than writing out the gradient and reading it."""
    cheaper = places * (places + 16) * (n_in + n_out) < 4 * n_in * n_out
    return places == 1 or (cheaper and device.type != "mps")  # Apple's GPUs have no float64.


def _gram(x: Tensor) -> Tensor:
    wide = x.double()
    # The floor keeps the scale finite when it is multiplied into a huge factor whose partner is zero.
    return wide @ wide.mT + x.shape[2] * torch.finfo(x.dtype).tiny


def _ghost_squared_norms(products: Tensor, dtype: torch.dtype) -> Tensor:
    """‖Σₜ vₜ‖² from the inner products of the vₜ, plus room for rounding.

    Where the vₜ nearly cancel, what reaches the sum is mostly rounding error, in proportion to Σ‖vₜ‖. The
    room keeps the scale from blowing that up, and raises an ordinary norm by about T parts in 10⁷.
    """
    lengths = products.diagonal(dim1=1, dim2=2).sqrt().sum(1)
    room = max(torch.finfo(dtype).eps, 1e-13) * lengths.square()
    return (products.sum((1, 2)).clamp_min(0) + room).to(dtype)


def _squared_norms(x: Tensor) -> Tensor:
    """Each row's squared norm, in chunks, because one long float32 accumulation comes out too small."""
    if x.shape[1] <= CHUNK:
        return torch.linalg.vector_norm(x, dim=1).square_()
    whole = x.shape[1] // CHUNK * CHUNK
    chunks = torch.linalg.vector_norm(x[:, :whole].unflatten(1, (-1, CHUNK)), dim=2)
    return chunks.square_().sum(1) + _squared_norms(x[:, whole:])


def _zero_other_rows(x: Tensor, keep: Tensor) -> Tensor:
    return torch.where(keep.view(-1, *[1] * (x.dim() - 1)), x, 0)
