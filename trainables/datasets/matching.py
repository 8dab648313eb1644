"""Count the rows that two sets share, and judge whether chance explains them.

In a table of a few coarse columns, different people have equal rows. So a match counts only if the sets match
each other more than each repeats itself.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from scipy.special import bdtrc, chdtr, gammaln, softmax
from torch import Tensor

from trainables.datasets.row_hashes import Hashes, combine, mix, of_array, of_texts
from trainables.datasets.storage import ScaledRows, TableRows, TextRows, tensors_of
from trainables.rows import Rows

FALSE_ALARM = 1e-5  # the chance that one of the tests below fails two independent samples
NEARLY_ALL = 0.9
# Numbers are rounded to about this share of their column's spread, so a copy in single precision matches.
RESOLUTION = 2.0**-12
SAMPLE = 256  # rows from which that spread is taken
VALUES_AT_ONCE = 2**17
MOST_ON_DEMAND = 100_000  # of rows that are not in memory, only this many are read


@dataclass(frozen=True)
class Match:
    """`shared` of the second set's rows are in the first, where chance would put about `expected`."""

    shared: int
    expected: int
    beyond_chance: bool
    is_copy: bool  # all or nearly all of one set is in the other


class Hasher:
    """Hashes rows that are encoded like `like`. Unlike those of `row_hashes`, these are never stored."""

    def __init__(self, like: Rows) -> None:
        sample = _values(like, torch.arange(0, len(like), max(1, len(like) // SAMPLE)))[0]
        spread = np.concatenate([np.nan_to_num(part.astype(np.float64)).std(axis=0) for part in sample])
        # A power of two, so that a whole number never lies on the edge between two rounded values.
        self._scale = 2.0 ** -np.floor(np.log2(np.where(spread > 0, spread, 1) * RESOLUTION))
        self._weights = mix(np.arange(1, len(spread) + 1, dtype=np.uint64)) | np.uint64(1)

    def __call__(self, rows: Rows, classes: Sequence[str]) -> Hashes:
        """Two hashes for each row: of its even columns, and of its odd columns and label."""
        labels = of_texts(classes)
        return np.concatenate([self._halves(*_values(rows, at), labels) for at in self._batches(rows)])

    def _batches(self, rows: Rows) -> Iterator[Tensor]:
        count = len(rows) if tensors_of(rows) else min(len(rows), MOST_ON_DEMAND)
        yield from torch.arange(count).split(max(1, VALUES_AT_ONCE // len(self._weights)))

    def _halves(self, parts: list[np.ndarray], targets: np.ndarray, labels: Hashes) -> Hashes:
        values = np.concatenate(parts, axis=1, dtype=np.float64)
        values *= self._scale
        with np.errstate(invalid="ignore"):  # a NaN becomes some fixed number
            whole = np.rint(values, out=values).astype(np.int64).view(np.uint64)
        is_class = len(labels) and targets.ndim == 1
        even, odd = (whole[:, start::2] @ self._weights[start::2] for start in (0, 1))
        return np.stack([mix(even), combine(odd, labels[targets] if is_class else of_array(targets))], axis=1)


def _values(rows: Rows, indices: Tensor) -> tuple[list[np.ndarray], np.ndarray]:
    """The rows' columns and targets. A table's categories stay one column each."""
    if isinstance(rows, TableRows):
        text = [rows.tokens] if isinstance(rows, TextRows) else []
        arrays = [t.numpy()[indices.numpy()] for t in (rows.numbers, rows.slots, *text, rows.targets)]
        # Hats would put each number into both halves of a row, which are taken to be independent.
        arrays[0] = np.delete(arrays[0], rows.hats, axis=1) if rows.hats else arrays[0]
    elif isinstance(rows, ScaledRows):
        arrays = [t.numpy()[indices.numpy()] for t in (rows.values, rows.targets)]
    else:
        arrays = [t.numpy(force=True) for t in rows.take(indices)]
    *parts, targets = arrays
    return [part.reshape(len(indices), part[0].size) for part in parts], targets


def match(first: Hashes, second: Hashes) -> Match:
    """Compare two sets of rows, from one `Hasher`."""
    both = np.concatenate([first, second])
    distinct, codes = np.unique(combine(both[:, 0], both[:, 1]), return_inverse=True)
    # How often each distinct row occurs in each set.
    a, b = (np.bincount(part, minlength=len(distinct)) for part in np.split(codes, [len(first)]))
    shared = int(b[a > 0].sum())
    if not shared:
        return Match(0, 0, beyond_chance=False, is_copy=False)
    expected = round(len(second) * (1 - _novelty(a)))
    if np.array_equal(a, b):
        return Match(shared, expected, beyond_chance=True, is_copy=True)
    # Pearson's χ² is about 1 for each distinct row in independent samples. The slack is for whole counts.
    difference, slack = ((a - b) ** 2 / (a + b)).sum(), (1 / (a + b)).sum()
    chances = [chdtr(len(a) - 1, difference + slack) if len(a) > 1 else 1.0, _chance_of_split_pairs(a, b)]
    chances += [_chance_of_split_groups(a, b, size) for size in (3, 4)]
    if max(a.max(), b.max()) == 1:
        chances.append(min(1, _chance_of_any_match(first, second)) ** shared)
    beyond_chance = bool(min(chances) < FALSE_ALARM)
    is_copy = _is_inside(a, b) or _is_inside(b, a) or bool(difference < (1 - NEARLY_ALL) * len(a))
    return Match(shared, expected, beyond_chance, beyond_chance and is_copy)


def _novelty(counts: np.ndarray) -> float:
    """The chance that a new row equals none of a set's: the share of them that occur once (Good–Turing)."""
    return float((counts == 1).sum() / counts.sum())


def _is_inside(inner: np.ndarray, outer: np.ndarray) -> bool:
    """Whether `outer` holds nearly all those rows of `inner` that it would lack by chance.

    Where chance puts nearly every row in it anyway, that cannot be told.
    """
    novelty = max(_novelty(inner), _novelty(outer))
    return bool(
        novelty > 1 - NEARLY_ALL and inner[outer > 0].sum() / inner.sum() >= 1 - (1 - NEARLY_ALL) * novelty
    )


def _chance_of_split_pairs(a: np.ndarray, b: np.ndarray) -> float:
    """Of the rows that occur twice in all, the chance that so many have one in each set.

    This is the exact test of Hardy–Weinberg proportions. It takes each set's share from those rows
    themselves, so a set that comes from another population does not look like an overlap.
    """
    pairs = a[a + b == 2]
    in_a, in_b = int(pairs.sum()), int((2 - pairs).sum())
    split = np.arange(in_a % 2, min(in_a, in_b) + 1, 2)
    ways = split * np.log(2) - gammaln(split + 1)
    ways -= gammaln((in_a - split) / 2 + 1) + gammaln((in_b - split) / 2 + 1)
    return float(softmax(ways)[split >= (pairs == 1).sum()].sum())


def _chance_of_split_groups(a: np.ndarray, b: np.ndarray, size: int) -> float:
    """The same for rows that occur `size` times, as they do if one set was oversampled."""
    groups = a[a + b == size]
    split = int(((groups > 0) & (groups < size)).sum())
    if not split:
        return 1.0
    share = groups.mean() / size
    return float(bdtrc(split - 1, len(groups), 1 - share**size - (1 - share) ** size))


def _chance_of_any_match(first: Hashes, second: Hashes) -> float:
    """For sets with no repeats. If even half rows seldom repeat, one whole match is no accident."""
    pairs = sum(len(rows) * (len(rows) - 1) for rows in (first, second)) / 2
    chance = float(len(first) * len(second))
    for half in (0, 1):
        counts = np.concatenate([np.unique(rows[:, half], return_counts=True)[1] for rows in (first, second)])
        # If none is seen, 1/e stands in: the most that λ expected repeats, times their chance e^−λ of
        # going unseen, can be.
        chance *= ((counts * (counts - 1)).sum() / 2 + 1 / np.e) / (pairs + 1)
    return chance
