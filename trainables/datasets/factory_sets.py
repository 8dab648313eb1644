"""One set of rows, in any of the forms in which a factory may return it."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import IterableDataset

from trainables.basics import user_code
from trainables.basics.packing import Packing
from trainables.datasets import row_hashes
from trainables.errors import UserError
from trainables.gradients.independence import seeded
from trainables.rows import DatasetRows, Rows, TensorRows, as_rows, batch_of


@dataclass(frozen=True)
class FactorySet:
    title: str
    rows: Rows  # A label that is a word stands as its hash.
    words: np.ndarray | None = None  # the labels of rows that are held whole, if they are words

    @property
    def is_held(self) -> bool:
        return isinstance(self.rows, TensorRows)

    @property
    def packing(self) -> Packing | None:
        with self._reading():
            return getattr(self.rows, "packing", None)

    @property
    def has_words(self) -> bool:
        with self._reading():
            is_on_demand = isinstance(self.rows, DatasetRows) and isinstance(self.rows.item(0).label, str)
        return is_on_demand or self.words is not None

    def labels(self) -> np.ndarray:
        """Every row's, as the factory gave it."""
        if isinstance(self.rows, TensorRows):
            return as_array(self.rows.targets) if self.words is None else self.words
        with self._reading():
            if isinstance(self.rows, DatasetRows):
                return np.array([as_array(self.rows.item(index).label) for index in range(len(self.rows))])
            return as_array(self.rows.take(torch.arange(len(self.rows)))[1])

    @contextmanager
    def _reading(self) -> Iterator[None]:
        with (
            seeded(torch.device("cpu")),
            user_code.blamed_on(f"Reading (input, label) pairs from {self.title}"),
        ):
            yield


@dataclass(frozen=True)
class Relabelled:
    """Rows that are read on demand, with other targets."""

    rows: Rows
    targets: Tensor

    def __len__(self) -> int:
        return len(self.rows)

    def take(self, indices: Tensor) -> tuple[Tensor, Tensor]:
        return self.rows.take(indices)[0], self.targets[indices]


def as_array(labels: Tensor | str) -> np.ndarray:
    if isinstance(labels, str):
        return np.array(labels)
    return (labels.float() if labels.dtype == torch.bfloat16 else labels).numpy(force=True)


def set_of(title: str, value: Any, max_length: int | None) -> FactorySet:
    is_pair = isinstance(value, tuple | list) and len(value) == 2
    if is_pair and (
        hasattr(value[0], "shape") or (isinstance(value[0], Mapping) and not isinstance(value[1], Mapping))
    ):
        with user_code.blamed_on(f"Making tensors of numbers from {title}"):
            return _held(title, *value)
    if isinstance(value, tuple | list) and 0 < len(value) <= 4 and not isinstance(value[0], tuple | Mapping):
        raise UserError(
            f"Cannot tell which part of {title} is which. "
            'Return a dict: {"train": …, "validation": …, "test": …}.'
        )
    if isinstance(value, IterableDataset):
        raise UserError(f"Poisson sampling picks rows by index, so {title} cannot be an IterableDataset.")
    rows = as_rows(value)
    return FactorySet(title, DatasetRows(rows.dataset, max_length) if isinstance(rows, DatasetRows) else rows)


def _held(title: str, inputs: Any, labels: Any) -> FactorySet:
    def tensor(values: Any) -> Tensor:
        return values.detach().cpu() if isinstance(values, Tensor) else torch.tensor(np.asarray(values))

    words = None
    if not isinstance(labels, Tensor) and np.asarray(labels).dtype.kind in "OSU":
        words = np.asarray(labels)
        words = words.astype(str) if words.dtype.kind == "O" else words
        labels = (row_hashes.of_texts(map(str, words.ravel())) >> np.uint64(32)).astype(np.int64)
    if isinstance(inputs, Mapping):
        named = {str(name): tensor(values) for name, values in inputs.items()}
        inputs = {name: each.float() if each.is_floating_point() else each for name, each in named.items()}
    else:
        inputs = tensor(inputs)
    return FactorySet(title, batch_of(inputs, tensor(labels)), words)
