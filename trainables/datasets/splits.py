"""Split rows into training, validation and test sets.

With `dataset.split_key`, a keyed hash gives each row a place in [0, 1), and each set is an interval. So
adding or removing a row changes one set by one row. Without a key, as in format 1, the split is by position.
With `dataset.person`, people are split in place of rows, and always by hash.
"""

import hashlib
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch

from trainables.config.dataset import BY_POSITION, SPLIT_KEY, DatasetSpec
from trainables.config.task import Task
from trainables.datasets import row_hashes
from trainables.datasets.row_hashes import Hashes
from trainables.datasets.storage import Selection
from trainables.errors import UserError
from trainables.rows import Rows

DEFAULT_FRACTION = 0.1  # of the rows are held out for each set,
DEFAULT_MOST = 5000  # up to this many
# The `dataset` keys that apply to every kind of file.
COMMON_KEYS = {"validation_path", "test_path", "test_size", "classes"}
SET_NAMES = {
    **dict.fromkeys(("train", "training"), "train"),
    **dict.fromkeys(("val", "valid", "validation", "dev"), "val"),
    **dict.fromkeys(("test", "testing"), "test"),
}
# A stored `split_rows` stands until the number of rows differs from it by this factor.
_OTHER_DATA = 1.25


@dataclass(frozen=True)
class Split:
    """Positions in the main source. `val` and `test` are None where they are not drawn from it.

    `pool` is every row that is not held out; `train` is fewer only under `dataset.train_rows`.
    """

    pool: np.ndarray
    train: np.ndarray
    val: np.ndarray | None
    test: np.ndarray | None
    caveats: tuple[str, ...] = ()
    round_rows: int | None = None  # for `dataset.split_rows`

    def apply(self, sources: Mapping[str, Rows]) -> tuple[Rows, Rows, Rows | None]:
        """The three sets, from the main source under "train" and any separate "val" and "test"."""
        main, val, test = sources["train"], sources.get("val"), sources.get("test")
        if self.test is not None and len(self.test):  # by chance, a small file may have none
            test = Selection(main, torch.from_numpy(self.test))
        if self.val is not None:
            val = Selection(main, torch.from_numpy(self.val))
        val = test if val is None else val
        assert val is not None
        return Selection(main, torch.from_numpy(self.train)), val, test


def split(
    task: Task,
    rows: int | Sequence[str],
    hashes: Callable[[], Hashes | None],
    *,
    has_val: bool,
    has_test: bool,
    test_size: float | None = None,
) -> Split:
    """Hold out whichever of the test and validation sets the dataset does not bring.

    `rows` is their number or, for files, which have no order of their own, their names. `hashes` gives None
    for rows that differ each time that they are read. Rows that a model can tell apart must hash apart.
    """
    if has_val and task.validation is not None:
        raise UserError("The dataset brings its own validation rows. Remove the `validation` setting.")
    spec = task.dataset
    test_size = 0 if has_test else test_size if spec.test_size is None else spec.test_size
    val_size = 0 if has_val or task.validation == "test" else task.validation
    assert not isinstance(val_size, str)
    chooses = test_size != 0 or val_size != 0 or spec.train_rows is not None
    if chooses and spec.split_key is not None and (found := hashes()) is not None:
        chosen = _by_hash(spec, _places(found, spec.split_key), val_size, test_size)
    else:
        chosen = _by_position(spec, rows, val_size, test_size)
        if chooses and not spec.name:  # a built-in dataset is public, and never loses a row
            chosen = replace(chosen, caveats=(BY_POSITION,))
    if task.validation == "test":
        chosen = replace(chosen, val=chosen.test)
    if not len(chosen.train) or (chosen.val is not None and not len(chosen.val)):
        name, key = (
            ("validation", "`validation`") if len(chosen.train) else ("training", "dataset.train_rows")
        )
        raise UserError(
            f"There are so few {spec.units} that none fell in the {name} set. Raise {key}, or use more "
            f"{spec.units}."
        )
    return chosen


def split_people(task: Task, people: np.ndarray, *, has_val: bool, has_test: bool) -> Split:
    """Split by a hash of each row's `person_numbers`, so that a person's rows all fall in one set.

    Sizes count people. A count of rows would let someone with many of them move others between the sets.
    """
    if task.dataset.split_key is None:
        task = task.model_copy(update={"dataset": task.dataset.model_copy(update={"split_key": SPLIT_KEY})})
    numbers, person = np.unique(people, return_inverse=True)
    chosen = split(task, len(numbers), lambda: numbers.astype(np.uint64), has_val=has_val, has_test=has_test)

    def rows_of(some: np.ndarray) -> np.ndarray:
        return np.flatnonzero(np.isin(person, some))

    val, test = (None if some is None else rows_of(some) for some in (chosen.val, chosen.test))
    return replace(chosen, pool=rows_of(chosen.pool), train=rows_of(chosen.train), val=val, test=test)


def _places(hashes: Hashes, key: str) -> np.ndarray:
    """A number in [0, 1) for each row.

    Equal rows are numbered, and each number has its own place. Otherwise a table with few distinct rows would
    put all of a kind in one set. Whichever copy is removed, the sets lose only the one with the last number.
    """
    order = np.argsort(hashes, kind="stable")
    copies = np.empty(len(hashes), np.uint64)
    copies[order] = np.arange(len(hashes)) - np.searchsorted(hashes[order], hashes[order])
    keyed = row_hashes.combine(row_hashes.combine(hashes, row_hashes.of_texts([key])), copies)
    return (keyed >> np.uint64(11)) * 2.0**-53


def _by_hash(spec: DatasetSpec, places: np.ndarray, val_size: float | None, test_size: float | None) -> Split:
    # A count of rows becomes a share by a round number, since the exact one would move with every row.
    n, rows = len(places), spec.split_rows
    if rows is None or not 1 / _OTHER_DATA <= n / rows <= _OTHER_DATA:
        rows = round(n, 2 - len(str(n)))
    test_from = 1 - _held_out_share(test_size, rows, "dataset.test_size", spec.units)
    val_until = test_from * _held_out_share(val_size, rows * test_from, "validation", spec.units)
    pool = np.flatnonzero((places >= val_until) & (places < test_from))
    train = pool
    if spec.train_rows is not None:
        _check_train_rows(spec.train_rows, max(len(pool), round(n * (test_from - val_until))), spec.units)
        train = pool[places[pool] < val_until + spec.train_rows / rows]
    val, test = np.flatnonzero(places < val_until), np.flatnonzero(places >= test_from)
    return Split(pool, train, None if val_size == 0 else val, None if test_size == 0 else test, (), rows)


def _held_out_share(size: float | None, n: float, key: str, units: str) -> float:
    if size is None:
        return min(DEFAULT_FRACTION, DEFAULT_MOST / n)
    return size if size < 1 else _held_out_count(size, round(n), key, units) / n


def _by_position(
    spec: DatasetSpec, rows: int | Sequence[str], val_size: float | None, test_size: float | None
) -> Split:
    order = _shuffled(rows) if isinstance(rows, int) else _by_name(rows)
    val = test = None
    if test_size != 0:
        count = _held_out_count(test_size, len(order), "dataset.test_size")
        order, test = order[:-count], np.sort(order[-count:])
    if val_size != 0:
        count = _held_out_count(val_size, len(order), "validation")
        val, order = np.sort(order[:count]), order[count:]
    if spec.train_rows is not None:
        _check_train_rows(spec.train_rows, len(order))
    return Split(order, np.sort(order[: spec.train_rows]), val, test)


def _check_train_rows(wanted: int, most: int, units: str = "rows") -> None:
    if wanted > most:
        raise UserError(
            f"dataset.train_rows is {wanted:,}, but there are only {most:,} training {units}. "
            "Lower it or remove it."
        )


def _held_out_count(share: float | None, n: int, key: str, units: str = "rows") -> int:
    if share is None:
        count = max(1, min(int(n * DEFAULT_FRACTION), DEFAULT_MOST))
    else:
        count = int(share) if share >= 1 else max(1, int(n * share + 1e-9))
    if count >= n:
        raise UserError(
            f"{key} takes {count:,} of the {n:,} {units} left, so none remain to train on. "
            f"Lower it, or use more {units}."
        )
    return count


def _by_name(names: Sequence[str]) -> np.ndarray:
    keys = [hashlib.sha256(os.fsencode(name)).digest() for name in names]
    return np.array(sorted(range(len(names)), key=keys.__getitem__), dtype=np.int64)


def _shuffled(n: int) -> np.ndarray:
    # Positions ordered by their SplitMix64 hash. NumPy's and torch's shuffles may change between
    # releases, which would move rows between the sets of a stored sweep.
    return np.argsort(row_hashes.combine(np.arange(1, n + 1, dtype=np.uint64), np.zeros(n, np.uint64)))
