"""What enough held-out rows share for it to be saved with a model, which `dataset.min_count` decides.

ε does not cover these rows. The rules here keep any one of them out of model.json, but they add no noise.
"""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from trainables.basics.spelling import fold, tidy
from trainables.config.dataset import DatasetSpec
from trainables.datasets.splits import Split

CLIPPED_SHARE = 0.01  # of the values at each end, so that outliers do not decide a scale
STEPS_PER_STD = 4  # A mean is rounded to a quarter of its std.
ROWS_PER_PIECE = 3  # times `min_count`, at the least


@dataclass(frozen=True)
class Sharing:
    """Counts held-out rows, with one person's rows as one.

    `people` has an array for each identifier column, in which a person's rows have the same number.
    """

    min_count: int
    people: tuple[np.ndarray, ...] = ()

    @classmethod
    def of(cls, spec: DatasetSpec, people: tuple[np.ndarray, ...] = ()) -> Self | None:
        """None for a dataset of format 1, which saves whatever its validation rows hold."""
        return cls(spec.min_count, people) if spec.min_count else None

    def count(self, rows: np.ndarray) -> int:
        """How many people have a row in this mask."""
        return min([int(rows.sum()), *(len(np.unique(person[rows])) for person in self.people)])

    def texts(self, texts: Sequence[str], codes: np.ndarray) -> dict[str, str]:
        """The folded texts that are shared, each with a spelling that is too. Row i has `texts[codes[i]]`."""
        common = self._common([fold(text) for text in texts], codes)
        names = {key: key for key in common}
        for spelling, _ in reversed(self._common([tidy(text) for text in texts], codes).most_common()):
            names[fold(spelling)] = spelling
        return {key: names[key] for key in common}

    def highest(self, values: np.ndarray) -> float:
        """The highest value that `min_count` people reach. So many must have a value that is not NaN."""
        tops = [values]
        for person in self.people:
            tops.append(np.full(person.max() + 1, np.nan))
            np.fmax.at(tops[-1], person, values)
        return min(float(np.sort(top[~np.isnan(top)])[-self.min_count]) for top in tops)

    def clipped(self, values: np.ndarray) -> np.ndarray:
        """Rows of values, within bounds that `min_count` people reach at each end."""
        rows = values.reshape(len(values), -1)
        low, high = -self.highest(-np.fmin.reduce(rows, axis=1)), self.highest(np.fmax.reduce(rows, axis=1))
        return values.clip(low, high)

    def has_spread(self, present: np.ndarray) -> bool:
        """Whether these rows are so many that `min_count` are left between the clipped ends."""
        return self.count(present) >= 3 * self.min_count

    def scale(self, values: np.ndarray) -> tuple[float, float] | None:
        """A rounded mean and std of rows of finite values and NaNs, or None if too few rows have a value."""
        rows = values.reshape(len(values), -1)
        present = ~np.isnan(rows).all(axis=1)
        if self.count(present) < self.min_count:
            return None
        if self.has_spread(present):
            inner = self.clipped(rows)[~np.isnan(rows)]
            ends = np.quantile(inner, [CLIPPED_SHARE, 1 - CLIPPED_SHARE], method="nearest")
            for candidate in (inner.clip(*ends), inner):
                if candidate.min() < candidate.max() and candidate.std() > 0:
                    return rounded(float(candidate.mean()), float(candidate.std()))
        # The values are few, or nearly all the same: only their order of magnitude is used.
        return rounded(0.0, self.highest(np.fmax.reduce(np.abs(rows), axis=1)) or 1.0)

    def knots(self, values: np.ndarray, pieces: int) -> tuple[float, ...]:
        """Values that cut a column into pieces of about equal weight. A very common value takes one piece.

        Each is a value that `min_count` people share, or else a point of a coarse grid near the quantile.
        """
        present = ~np.isnan(values)
        pieces = min(pieces, self.count(present) // (ROWS_PER_PIECE * self.min_count))
        if pieces < 2:
            return ()
        different, counts = np.unique(self.clipped(values)[present], return_counts=True)
        weights = counts.astype(float)
        for _ in range(20):
            weights = counts.clip(max=weights.sum() / min(pieces, len(counts)))
        shares = np.linspace(CLIPPED_SHARE, 1 - CLIPPED_SHARE, pieces + 1)
        exact = np.unique(different[np.searchsorted(weights.cumsum() / weights.sum(), shares)])
        if len(exact) < 3:
            return ()
        gaps = np.pad(np.diff(exact), 1, mode="edge")
        knots = {
            value if self.count(values == value) >= self.min_count else _off_the_values(value, room)
            for value, room in zip(exact.tolist(), np.minimum(gaps[:-1], gaps[1:]).tolist(), strict=True)
        }
        return tuple(sorted(knots))

    def _common(self, texts: Sequence[str], codes: np.ndarray) -> Counter[str]:
        """How many people have each text, where that is `min_count` or more. `texts` may repeat."""
        different = sorted(set(texts))
        positions = {text: position for position, text in enumerate(different)}
        codes = np.array([positions[text] for text in texts], dtype=np.int64)[codes]
        counts = np.bincount(codes, minlength=len(different))
        for person in self.people:
            once_each = np.unique(person * len(different) + codes) % len(different)
            counts = np.minimum(counts, np.bincount(once_each, minlength=len(different)))
        return Counter({different[i]: int(counts[i]) for i in np.flatnonzero(counts >= self.min_count)})


def inspected_rows(spec: DatasetSpec, chosen: Split) -> np.ndarray | None:
    """The rows of the main source that decide the encoding. None if the validation rows are elsewhere.

    Test rows from the same source join in, so that a small file has enough rows that share a value.
    """
    if spec.min_count and chosen.val is not None and chosen.test is not None:
        return np.union1d(chosen.val, chosen.test)
    return chosen.val


def rounded(mean: float, std: float) -> tuple[float, float]:
    """The std as a power of two, and the mean on a grid. From exact ones, a row could be worked out."""
    std = 2.0 ** round(math.log2(std))
    return round(mean / std * STEPS_PER_STD) * std / STEPS_PER_STD, std


def _off_the_values(value: float, room: float) -> float:
    """The nearest point of a grid with two to four steps in `room`. It lies on thirds, as no decimal does."""
    step = 2.0 ** math.floor(math.log2(room) - 1)
    return (round(value / step - 1 / 3) + 1 / 3) * step
