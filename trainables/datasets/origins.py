"""Recognise a factory's row in two of its sets, even though augmentation changes it at each reading."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import ConcatDataset, Subset

from trainables.datasets.digest import is_repeatable
from trainables.datasets.factory import OnDemand
from trainables.datasets.factory_sets import Relabelled
from trainables.datasets.row_hashes import Hashes, combine, mix
from trainables.datasets.storage import Selection, source_of
from trainables.gradients.independence import seed_generators, seeded
from trainables.rows import DatasetRows, Rows


def origins(rows: Rows) -> Hashes | None:
    """A hash of the `Dataset` object that each row comes from, and its index there. None for other rows."""
    if isinstance(rows, Selection):
        found = origins(rows.source)
        return None if found is None else found[rows.positions.numpy()]
    if isinstance(rows, OnDemand | Relabelled):
        return origins(rows.rows)
    return _origins(rows.dataset) if isinstance(rows, DatasetRows) else None


def _origins(dataset: Any) -> Hashes:
    if isinstance(dataset, Subset):
        return _origins(dataset.dataset)[np.asarray(dataset.indices, dtype=np.int64)]
    if isinstance(dataset, ConcatDataset):
        return np.concatenate([_origins(part) for part in dataset.datasets])
    return combine(
        mix(np.full(len(dataset), id(dataset), np.uint64)), np.arange(len(dataset), dtype=np.uint64)
    )


def with_same_draws(rows: Rows) -> Rows:
    """The rows, each augmented with the same random numbers, so that equal rows stay equal."""
    if isinstance(source_of(rows), OnDemand) and not is_repeatable(rows):
        return _SameDraws(rows)
    return rows


@dataclass(frozen=True)
class _SameDraws:
    rows: Rows

    def __len__(self) -> int:
        return len(self.rows)

    def take(self, indices: Tensor) -> tuple[Tensor, Tensor]:
        taken = []
        with seeded(torch.device("cpu")):
            for index in indices.split(1):
                seed_generators()
                taken.append(self.rows.take(index))
        inputs, targets = zip(*taken, strict=True)
        return torch.cat(inputs), torch.cat(targets)
