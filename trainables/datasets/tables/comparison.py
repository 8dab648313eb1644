"""Compare two tables by their cells, including the columns and the detail that a model never gets."""

import re
from collections.abc import Container
from contextlib import suppress
from dataclasses import replace

import numpy as np
import pyarrow as pa

from trainables.basics.spelling import fold
from trainables.config.dataset import DatasetSpec
from trainables.datasets.matching import NEARLY_ALL
from trainables.datasets.row_hashes import Hashes, combine
from trainables.datasets.tables.cells import is_text, values_only
from trainables.datasets.tables.identifiers import ID_WORDS, counts_rows, names_a_person, words_of
from trainables.datasets.tables.people import identifies, stands_for_people
from trainables.datasets.tables.sheet import Sheet
from trainables.errors import UserError

_NO_VALUE = np.uint64(2**64 - 1)
_TRIED_FIRST = 100  # cells, since Arrow is slow to fail on a whole column


class Comparison:
    """Two tables, in the columns that both have.

    Attributes:
        first: Two hashes for each row of the first table, as `matching.match` takes them.
        second: The same for the second.
    """

    def __init__(self, first: Sheet, second: Sheet, spec: DatasetSpec, inferred: Container[str] = ()) -> None:
        """`inferred` names the columns that the reader took for identifiers."""
        markers, n = tuple(map(fold, spec.missing)), len(first)
        first, second = _with_row_names(first), _with_row_names(second)
        halves = np.zeros((2, n + len(second)), np.uint64)
        self._identifiers: dict[str, list[Hashes]] = {}
        counters = {}
        for position, name in enumerate(filter(second.has, first.cells)):
            try:
                keys = _keys(first.column(name), second.column(name), markers)
            except UserError:  # an ignored column may be of any type
                continue
            if any(map(_is_row_number, np.split(keys, [n]))):
                counters[name] = keys
            else:
                halves[position % 2] = combine(halves[position % 2], keys)
            is_identifier = name in inferred or identifies(second, name, markers)
            if is_identifier and stands_for_people(first, name, spec):
                self._identifiers[name] = np.split(keys, [n])
        # Files that were numbered apart share their numbers, and that says nothing of their rows.
        rest = combine(*halves)
        for name, keys in counters.items():
            if _rows_agree(keys, rest, n):
                halves[0] = combine(halves[0], keys)
            elif _is_row_number(np.sort(keys[n:])) and not _is_persons_number(name):
                self._identifiers.pop(name, None)
        self.first, self.second = np.split(halves.T, [n])

    def shared_identifiers(self, rows: np.ndarray) -> dict[str, int]:
        """For each identifier, how many of its values in the second table these rows of the first have."""
        shared = {
            name: int((np.intersect1d(ours[rows], theirs) != _NO_VALUE).sum())
            for name, (ours, theirs) in self._identifiers.items()
        }
        return {name: count for name, count in shared.items() if count}


def _with_row_names(sheet: Sheet) -> Sheet:
    return sheet if sheet.row_names is None else replace(sheet, cells={"": sheet.row_names, **sheet.cells})


def _is_persons_number(name: str) -> bool:
    """As `patient_id` is. A plain `id` may only count rows."""
    return names_a_person(name) and not re.fullmatch(ID_WORDS, words_of(name))


def _keys(first: pa.ChunkedArray, second: pa.ChunkedArray, markers: tuple[str, ...]) -> Hashes:
    """A number for each cell of both columns, which equal values share however they are written."""
    if (numbers := _as_numbers(first, second)) is None:
        first, second = (values_only(cells.cast(pa.string()), markers) for cells in (first, second))
        numbers = _as_numbers(first, second)
    if numbers is not None:
        return np.where(np.isnan(numbers), _NO_VALUE, (numbers + 0.0).view(np.uint64))
    cells = pa.chunked_array([*first.chunks, *second.chunks], pa.string())
    codes = cells.combine_chunks().dictionary_encode().indices
    return codes.fill_null(-1).to_numpy().astype(np.int64).view(np.uint64)


def _as_numbers(*columns: pa.ChunkedArray) -> np.ndarray | None:
    """None if a cell is no number, or is a long id whose last digits a float would lose."""
    with suppress(pa.ArrowInvalid):
        for cells in filter(is_text, columns):
            cells[:_TRIED_FIRST].cast(pa.float64())
        numbers = np.concatenate([cells.cast(pa.float64()).to_numpy() for cells in columns])
        return None if (np.abs(numbers) >= 2.0**53).any() else numbers
    return None


def _is_row_number(keys: Hashes) -> bool:
    """Whether they count up from 0 or 1. A few rows may have been left out."""
    values = keys.view(np.float64)
    return values[0] in (0, 1) and NEARLY_ALL * values[-1] <= len(values) and counts_rows(values)


def _rows_agree(numbers: Hashes, rows: Hashes, n: int) -> bool:
    """Whether nearly all the rows that have the same number in both tables are the same."""
    _, ours, theirs = np.intersect1d(numbers[:n], numbers[n:], return_indices=True)
    return bool(len(ours) and (rows[:n][ours] == rows[n:][theirs]).mean() >= NEARLY_ALL)
