"""Rows grouped by person, so that sampling, clipping and counting take a person as the unit of privacy."""

import secrets
from collections.abc import Iterable

import numpy as np
import pyarrow as pa
import torch
from torch import Tensor

from trainables.basics.spelling import NO_VALUE, fold, tidy
from trainables.datasets import row_hashes
from trainables.datasets.storage import Selection
from trainables.rows import Rows

ROWS_A_STEP = 4  # of each person in the batch. It is a constant, since no shape may depend on the data.
NO_ROW = -100  # the target in a place that a person has no row for; torch's losses ignore it too
NOBODY = -1


class PersonRows:
    """`Rows` in which each item is a person. `people[i]` is any integer that says whose row i is."""

    def __init__(self, rows: Rows, people: np.ndarray) -> None:
        if len(rows) != len(people):
            raise ValueError(f"There are {len(rows):,} rows, but {len(people):,} of them have a person.")
        self.rows, self.people = rows, people
        # Person j has the rows _order[_starts[j] : _starts[j] + _counts[j]].
        self._order = np.argsort(people, kind="stable")
        _, self._starts, self._counts = np.unique(people[self._order], return_index=True, return_counts=True)

    def __len__(self) -> int:
        return len(self._starts)

    def take(self, indices: Tensor) -> tuple[Tensor, Tensor]:
        """Inputs (people, ROWS_A_STEP, …) and targets (people, ROWS_A_STEP, …).

        Someone with fewer rows has their first one again in the other places, with the target `NO_ROW`.
        Someone with more has a new random choice of them, from torch's global generator. The draws are dealt
        by position in the batch, so they must be secret: `PrivateTrainer` sees to that.
        """
        starts, counts = self._starts[indices.numpy()], self._counts[indices.numpy()]
        places = np.tile(np.arange(ROWS_A_STEP), (len(counts), 1))
        empty = places >= counts[:, None]
        places[empty] = 0
        if (has_more := counts > ROWS_A_STEP).any():
            places[has_more] = _random_places(counts[has_more])
        inputs, targets = self.rows.take(torch.from_numpy(self._order[starts[:, None] + places].ravel()))
        inputs, targets = inputs.unflatten(0, places.shape), targets.unflatten(0, places.shape)
        targets[torch.from_numpy(empty).to(targets.device)] = NO_ROW
        return inputs, targets

    def one_row_each(self) -> Selection:
        """A secret random row of each person, so that a person adds no more to a count than a row does."""
        draws = np.frombuffer(secrets.token_bytes(8 * len(self)), np.int64)
        return Selection(self.rows, torch.from_numpy(self._order[self._starts + draws % self._counts]))


def ungrouped(rows: Rows) -> Rows:
    """The rows one by one, whether or not they are grouped by person."""
    return rows.rows if isinstance(rows, PersonRows) else rows


def _random_places(counts: np.ndarray) -> np.ndarray:
    """For each count, ROWS_A_STEP different numbers below it, by Floyd's method. Every set is as likely."""
    places = torch.randint(2**62, (len(counts), ROWS_A_STEP), device="cpu").numpy()
    for column in range(ROWS_A_STEP):
        highest = counts - ROWS_A_STEP + column
        drawn = places[:, column] % (highest + 1)
        is_taken = (places[:, :column] == drawn[:, None]).any(axis=1)
        places[:, column] = np.where(is_taken, highest, drawn)
    return places


def person_numbers(cells: pa.ChunkedArray, markers: Iterable[str]) -> np.ndarray:
    """For each row, a 63-bit hash of its id, or `NOBODY` if it has none. `markers` are `dataset.missing`.

    A number depends on its own cell alone, so it is the same in every file. Letter case and leading zeros
    tell ids apart: if two people were merged, removing one would replace a unit, which ε does not cover.
    The numbers decide who is held out, so stored sweeps rely on them: never change one.
    """
    if not pa.types.is_floating(cells.type):
        cells = cells.cast(pa.string())
    encoded = cells.combine_chunks().dictionary_encode(null_encoding="encode")
    texts = [tidy(_as_text(value)) for value in encoded.dictionary.to_pylist()]
    no_value = NO_VALUE | set(map(fold, markers))
    numbers = (row_hashes.of_texts(texts) >> np.uint64(1)).astype(np.int64)
    numbers[np.array([fold(text) in no_value for text in texts], dtype=bool)] = NOBODY
    return numbers[encoded.indices.to_numpy()]


def _as_text(value: str | float | None) -> str:
    # One blank id makes pandas store all the others as floats.
    if isinstance(value, float) and value.is_integer():
        return str(int(value))
    return "" if value is None else str(value)
