"""Detect a forward pass that changes buffers or parameters. Only the noisy update may change a model."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from torch import Tensor, nn

from trainables.errors import UserError
from trainables.gradients.attributes import MOST_PER_ROW, Attributes
from trainables.gradients.bits import TensorCopy, any_changed
from trainables.gradients.extra_state import ExtraState, customises_saving
from trainables.gradients.validation import describe


class ModelChanged(UserError):
    """Something other than the noisy update has written to a model."""


class Snapshot:
    """A copy of all that a model holds, and its loss too if that is a module.

    Values are compared, since torch does not count a write through `.data` or NumPy. Its counts are read as
    well, if `count_writes` is set: they show a write that has been undone.
    """

    def __init__(self, model: nn.Module, loss: object = None, *, count_writes: bool = True) -> None:
        self._layers = dict(model.named_modules())
        # First, since saving runs the model's hooks, which may write to it.
        self._extra = ExtraState(model) if customises_saving(self._layers.values()) else None
        if isinstance(loss, nn.Module):
            self._layers |= loss.named_modules(prefix="<loss>")
        self._tables = [
            (name, table, dict(table.items()))
            for name, layer in self._layers.items()
            for table in (layer._parameters, layer._buffers, layer._modules)
        ]
        held = {id(t): t for *_, members in self._tables for t in members.values() if isinstance(t, Tensor)}
        self._copies = {key: TensorCopy(tensor) for key, tensor in held.items()}
        self._counts = [(t, t._version) for t in held.values() if count_writes and not t.is_inference()]
        self._attributes = Attributes(self._layers, held, count_writes)

    def check(self) -> None:
        """Put everything back, and raise `ModelChanged` unless only small plain attributes had changed."""
        culprit = self._put_back() if self._changed(math.inf) else None
        self._attributes.put_back_small()
        culprit = self._attributes.put_back_large() or culprit
        if self._extra:
            entry = self._extra.put_back()
            if self._changed(math.inf):  # by a hook that ran just now
                culprit = self._put_back()
            if entry and not culprit:
                culprit = "", entry
        if culprit:
            name, key = culprit
            raise ModelChanged(
                f"{describe(name, self._layers[name])} changes its `{key}` in the forward pass, so one row "
                "could affect another, or the saved model, without noise. Make it a constant, or update it "
                "between steps and without the training rows."
            )

    def check_row(self) -> None:
        """The part of `check` that is quick enough to follow every row."""
        if self._changed(MOST_PER_ROW):
            self.check()
        self._attributes.put_back_small()

    def _changed(self, largest: float) -> bool:
        return (
            any(_replaced(table, members) for _, table, members in self._tables if members or len(table))
            or any(tensor._version != count for tensor, count in self._counts)
            or any_changed([copy for copy in self._copies.values() if copy.tensor.numel() <= largest])
        )

    def _put_back(self) -> tuple[str, str]:
        """The layer and the name of the first thing that had changed."""
        changed = [copy for copy in self._copies.values() if copy.changed()]
        written = {id(copy.tensor) for copy in changed}
        written |= {id(tensor) for tensor, count in self._counts if tensor._version != count}
        for copy in changed:
            copy.put_back()
        self._counts = [(tensor, tensor._version) for tensor, _ in self._counts]
        culprits = []
        for name, table, members in self._tables:
            culprits += [(name, key) for key, member in members.items() if id(member) in written]
            for key in _replaced(table, members):
                culprits.append((name, key))
                if key in members:
                    table[key] = members[key]
                else:
                    del table[key]
        return culprits[0]


@contextmanager
def unchanged(model: nn.Module, loss: object = None) -> Iterator[Snapshot]:
    """Leave the model as it was found, and refuse it if it wrote to anything that would be saved."""
    snapshot = Snapshot(model, loss)
    try:
        yield snapshot
    finally:
        snapshot.check()


def _replaced(table: Any, members: dict[str, Any]) -> list[str]:
    """The names in a layer's table of parameters, buffers or layers that were added, removed or rebound."""
    now = dict(table.items())
    return [key for key in now | members if key not in now or now[key] is not members.get(key, table)]
