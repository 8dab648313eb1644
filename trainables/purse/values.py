"""Take one value from each row of an array, so that a row adds no more to a histogram than a cell does."""

import math
from functools import cached_property

import numpy as np

from trainables.datasets import row_hashes


class Values:
    """A hash of the row's own content picks its value. That is as good as random, and heeds no other row."""

    def __init__(self, rows: np.ndarray) -> None:
        self._rows = rows

    def one_each(self, position: int | None) -> np.ndarray:
        """From one channel of an image or one column of another row, or with None from the whole row."""
        rows = self._rows
        if position is not None:
            rows = rows[:, position, None] if rows.ndim == 4 else rows[..., position, None]
        places = (self._hashes % np.uint64(math.prod(rows.shape[1:]))).astype(np.int64)
        with np.errstate(all="ignore"):
            return rows[np.arange(len(rows)), *np.unravel_index(places, rows.shape[1:])].astype(np.float64)

    @cached_property
    def _hashes(self) -> row_hashes.Hashes:
        return row_hashes.of_bytes(row.tobytes() for row in self._rows)
