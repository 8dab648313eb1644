"""Undo what a forward pass leaves in a layer's plain attributes, where it could reach the next row.

It covers the attributes themselves, and the lists, dicts, sets, deques, tensors and arrays within them. It
does not look inside other objects, nor at closures, classes or globals.
"""

from collections import deque
from collections.abc import Iterable
from operator import is_
from typing import Any

import numpy as np
from torch import Tensor, nn

from trainables.gradients.bits import TensorCopy, any_changed

# Torch's own tables of parameters, buffers, layers and hooks.
_TORCHS = frozenset(vars(nn.Module()))
_CONTAINERS = (list, dict, set, deque)
_HOLDERS = (*_CONTAINERS, tuple, Tensor, np.ndarray)
# A longer container, such as a vocabulary, is put back but not searched for others.
_MOST_SEARCHED = 256


class Attributes:
    def __init__(self, layers: Iterable[nn.Module], skipped: Iterable[int]) -> None:
        """`skipped` has the ids of tensors that are watched elsewhere."""
        self._containers: list[tuple[Any, list[Any]]] = []
        self._arrays: list[tuple[np.ndarray, np.ndarray]] = []
        self._tensors: list[TensorCopy] = []
        self._seen = set(skipped)
        for layer in layers:
            attributes = vars(layer)
            self._containers.append((attributes, _contents(attributes)))
            for name in attributes.keys() - _TORCHS:
                self._note(attributes[name])

    def put_back(self, largest: float) -> None:
        """Those with more than `largest` values are left for a later call."""
        for container, contents in self._containers:
            if len(contents) <= largest:
                now = _contents(container)
                if len(now) != len(contents) or not all(map(is_, now, contents)):
                    _refill(container, contents)
        for array, copy in self._arrays:
            if copy.size <= largest and array.tobytes() != copy.tobytes():
                array[...] = copy
        tensors = [each for each in self._tensors if each.tensor.numel() <= largest]
        if any_changed(tensors):
            for each in filter(TensorCopy.changed, tensors):
                each.put_back()

    def _note(self, value: Any) -> None:
        if not isinstance(value, _HOLDERS) or id(value) in self._seen:
            return
        self._seen.add(id(value))
        if isinstance(value, Tensor):
            self._tensors.append(TensorCopy(value))
        elif isinstance(value, np.ndarray):
            if value.flags.writeable:
                self._arrays.append((value, value.copy()))
        else:
            contents = _contents(value)
            if isinstance(value, _CONTAINERS):
                self._containers.append((value, contents))
            if len(value) <= _MOST_SEARCHED:
                for item in contents:
                    self._note(item)


def _contents(container: Any) -> list[Any]:
    """A dict's are its keys, and then its values."""
    return [*container, *container.values()] if isinstance(container, dict) else list(container)


def _refill(container: Any, contents: list[Any]) -> None:
    container.clear()
    if isinstance(container, dict):
        half = len(contents) // 2
        for key, value in zip(contents[:half], contents[half:], strict=True):
            container[key] = value
    elif isinstance(container, set):
        container.update(contents)
    else:
        container.extend(contents)
