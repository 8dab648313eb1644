"""Hashes of the content of rows. They can confirm a guess at private data, so they are not for publishing."""

import hashlib
from collections.abc import Iterable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from trainables.datasets.storage import Selection, batches, source_of, tensors_of
from trainables.rows import Rows

SAMPLE = 32  # rows that stand for a dataset that is read on demand


def digest(rows: Rows) -> str:
    """A hash of every row."""
    if isinstance(rows, Selection) or not tensors_of(rows):
        return hash_of(tensor for batch in batches(rows, 256) for tensor in batch)
    return hash_of(tensors_of(rows).values())


def fingerprint(
    sets: Iterable[Rows | None], classes: tuple[str, ...], people: Iterable[np.ndarray] = ()
) -> str:
    """A hash of the splits. Of rows that are read on demand, it covers the number and a sample."""
    sources: dict[int, str] = {}
    parts: list[Any] = [classes]
    for rows in sets:
        if rows is None:
            continue
        source = source_of(rows)
        if id(source) not in sources:
            sources[id(source)] = digest(source) if tensors_of(source) else _sample_hash(source)
        parts += [sources[id(source)], rows.positions if isinstance(rows, Selection) else None]
    return hash_of([*parts, *map(torch.from_numpy, people)])


def is_repeatable(rows: Rows) -> bool:
    """Whether reading twice gives the same inputs, which random augmentation does not."""
    return hash_of(_sample(rows)) == hash_of(_sample(rows))


def _sample(rows: Rows) -> tuple[Tensor, Tensor]:
    return rows.take(torch.arange(0, len(rows), max(1, len(rows) // SAMPLE)))


def _sample_hash(rows: Rows) -> str:
    inputs, targets = _sample(rows)
    return hash_of([len(rows), targets, inputs if is_repeatable(rows) else inputs.shape])


def hash_of(parts: Iterable[Any]) -> str:
    state = hashlib.sha256()
    for part in parts:
        if isinstance(part, Tensor):
            state.update(f"{part.dtype}{tuple(part.shape)}".encode())
            if part.numel():
                state.update(part.cpu().contiguous().view(-1).view(torch.uint8).numpy().data)
        else:
            state.update(repr(part).encode())
    return state.hexdigest()[:32]
