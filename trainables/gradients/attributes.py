"""Undo what a forward pass leaves in a layer's plain attributes, where it could reach the next row.

It covers the attributes themselves; the lists, dicts, sets, deques, tensors and arrays within them; hooks;
and which buffers are saved. It does not look inside other objects, nor at closures, classes or globals.
"""

from collections import deque
from collections.abc import Iterable, Mapping
from itertools import filterfalse
from operator import is_
from typing import Any

import numpy as np
from torch import Tensor, nn

from trainables.gradients.bits import TensorCopy, any_changed

# To compare more values than this after every row would take longer than the row does.
MOST_PER_ROW = 2**16
# So would comparing what is inside the items of a longer container.
_MOST_ITEMS_PER_ROW = 256

_CONTAINERS = (list, dict, set, deque)
_HOLDERS = (*_CONTAINERS, tuple, Tensor, np.ndarray)
_TORCHS = vars(nn.Module())
# Torch's tables of hooks, and its set of the buffers that are not saved.
_REGISTRIES = [
    name
    for name, value in _TORCHS.items()
    if isinstance(value, _CONTAINERS) and name not in ("_parameters", "_buffers", "_modules")
]


class _Copies:
    """Containers, arrays and tensors, each with what it held."""

    def __init__(self) -> None:
        self._containers: list[tuple[Any, list[Any]]] = []
        self._arrays: list[tuple[np.ndarray, np.ndarray]] = []
        self._tensors: list[TensorCopy] = []

    def add(self, value: Any) -> None:
        if isinstance(value, Tensor):
            self._tensors.append(TensorCopy(value))
        elif isinstance(value, _CONTAINERS):
            self._containers.append((value, _contents(value)))
        elif isinstance(value, np.ndarray) and value.flags.writeable:
            self._arrays.append((value, value.copy()))

    def put_back(self) -> bool:
        """Returns whether anything had changed."""
        changed = False
        for container, contents in self._containers:
            now = _contents(container)
            if len(now) != len(contents) or not all(map(is_, now, contents)):
                _refill(container, contents)
                changed = True
        for array, copy in self._arrays:
            if array.tobytes() != copy.tobytes():
                array[...] = copy
                changed = True
        if any_changed(self._tensors):
            for each in filter(TensorCopy.changed, self._tensors):
                each.put_back()
            changed = True
        return changed


class Attributes:
    """Small attributes are put back after every row. Large ones cannot be, so they must not change at all.

    Args:
        layers: The layers, by name.
        held: Their parameters and buffers by id, whose values are watched elsewhere.
        count_writes: Whether torch's count of the writes to a large tensor shows a change too.
    """

    def __init__(
        self, layers: Mapping[str, nn.Module], held: Mapping[int, Tensor], count_writes: bool
    ) -> None:
        self._small = _Copies()
        self._large: dict[tuple[str, str], _Copies] = {}  # by the names of the layer and the attribute
        self._counts: dict[int, tuple[tuple[str, str], Tensor, int]] = {}
        self._seen, self._count_writes = set(held), count_writes
        self._unhooked = [tensor for tensor in held.values() if tensor._backward_hooks is None]
        registries: list[Any] = [tensor._backward_hooks for tensor in held.values()]
        for name, layer in layers.items():
            attributes = vars(layer)
            self._small.add(attributes)
            registries += map(attributes.get, _REGISTRIES)
            for key in attributes.keys() - _TORCHS.keys():
                self._note(attributes[key], (name, key), is_large=False)
        # Nearly all are empty, and those can be checked at once.
        self._empty = list(filterfalse(None, registries))
        for registry in filter(None, registries):
            self._small.add(registry)

    def put_back_small(self) -> None:
        self._small.put_back()
        for registry in filter(None, self._empty):
            registry.clear()
        for tensor in self._unhooked:
            if tensor._backward_hooks:
                tensor._backward_hooks.clear()

    def put_back_large(self) -> tuple[str, str] | None:
        """Returns the layer and the name of one that had changed, and so may have reached another row."""
        changed = [place for place, copies in self._large.items() if copies.put_back()]
        for key, (place, tensor, count) in self._counts.items():
            if tensor._version != count:
                changed.append(place)
                self._counts[key] = place, tensor, tensor._version
        return changed[0] if changed else None

    def _note(self, value: Any, place: tuple[str, str], *, is_large: bool) -> None:
        if not isinstance(value, _HOLDERS) or id(value) in self._seen:
            return
        self._seen.add(id(value))
        if is_large or _size(value) > MOST_PER_ROW:
            if place not in self._large:
                self._large[place] = _Copies()
            self._large[place].add(value)
            if isinstance(value, Tensor) and self._count_writes and not value.is_inference():
                self._counts[id(value)] = place, value, value._version
        else:
            self._small.add(value)
        if not isinstance(value, Tensor | np.ndarray) and _has_holders(contents := _contents(value)):
            for item in contents:
                self._note(item, place, is_large=is_large or len(value) > _MOST_ITEMS_PER_ROW)


def _size(value: Any) -> int:
    if isinstance(value, Tensor):
        return value.numel()
    return value.size if isinstance(value, np.ndarray) else len(value)


def _has_holders(items: Iterable[Any]) -> bool:
    """By their types, which is quick even for a vocabulary."""
    return any(issubclass(kind, _HOLDERS) for kind in set(map(type, items)))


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
