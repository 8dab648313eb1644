"""Split rows into training, validation and test sets. The split depends on no seed and no row's content."""

import hashlib
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import torch

from trainables.config.task import Task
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


@dataclass(frozen=True)
class Split:
    """Positions in the main source. `val` and `test` are None where they are not drawn from it.

    `pool` is every row that is not held out; `train` is fewer only under `dataset.train_rows`.
    """

    pool: np.ndarray
    train: np.ndarray
    val: np.ndarray | None
    test: np.ndarray | None

    def apply(self, sources: Mapping[str, Rows]) -> tuple[Rows, Rows, Rows | None]:
        """The three sets, from the main source under "train" and any separate "val" and "test"."""
        main, val, test = sources["train"], sources.get("val"), sources.get("test")
        if self.test is not None:
            test = Selection(main, torch.from_numpy(self.test))
        if self.val is not None:
            val = Selection(main, torch.from_numpy(self.val))
        val = test if val is None else val
        assert val is not None
        return Selection(main, torch.from_numpy(self.train)), val, test


def split(
    task: Task, rows: int | Sequence[str], *, has_val: bool, has_test: bool, test_size: float | None = None
) -> Split:
    """Hold out whichever of the test and validation sets the dataset does not bring.

    `rows` is their number or, for files, which have no order of their own, their names.
    """
    if has_val and task.validation is not None:
        raise UserError("The dataset brings its own validation rows. Remove the `validation` setting.")
    order = _shuffled(rows) if isinstance(rows, int) else _by_name(rows)
    val = test = None
    if task.dataset.test_size is not None:
        test_size = task.dataset.test_size
    if not has_test and test_size != 0:
        count = _held_out_count(test_size, len(order), "dataset.test_size")
        order, test = order[:-count], np.sort(order[-count:])
    if task.validation == "test":
        val = test
    elif not has_val:
        count = _held_out_count(task.validation, len(order), "validation")
        val, order = np.sort(order[:count]), order[count:]
    wanted = task.dataset.train_rows
    if wanted is not None and wanted > len(order):
        raise UserError(
            f"dataset.train_rows is {wanted:,}, but there are only {len(order):,} training rows. "
            "Lower it or remove it."
        )
    return Split(order, np.sort(order[:wanted]), val, test)


def _held_out_count(share: float | None, n: int, key: str) -> int:
    if share is None:
        count = max(1, min(int(n * DEFAULT_FRACTION), DEFAULT_MOST))
    else:
        count = int(share) if share >= 1 else max(1, int(n * share + 1e-9))
    if count >= n:
        raise UserError(
            f"{key} takes {count:,} of the {n:,} rows left, so none remain to train on. "
            "Lower it, or use more rows."
        )
    return count


def _by_name(names: Sequence[str]) -> np.ndarray:
    keys = [hashlib.sha256(os.fsencode(name)).digest() for name in names]
    return np.array(sorted(range(len(names)), key=keys.__getitem__), dtype=np.int64)


def _shuffled(n: int) -> np.ndarray:
    # Positions ordered by their SplitMix64 hash. NumPy's and torch's shuffles may change between
    # releases, which would move rows between the sets of a stored sweep.
    keys = np.arange(1, n + 1, dtype=np.uint64) * np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        keys = (keys ^ (keys >> np.uint64(shift))) * np.uint64(factor)
    return np.argsort(keys ^ (keys >> np.uint64(31)))
