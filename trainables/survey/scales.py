"""Find where a number's values lie, with no bounds given.

A first histogram, on signed powers of 4, finds their size. Each later one looks inside the heavy bins.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from trainables.survey.questions import Answers, Effort, Reading, counted

FIRST_LOOK = Effort(usual=0.02, most=0.12, rough=1 / 20, fine=1 / 800)
CLOSER_LOOKS = (
    Effort(0.015, 0.05, 1 / 25, 1 / 800),
    Effort(0.01, 0.01, 0, 1 / 800),
    Effort(0.01, 0.01, 0, 1 / 800),
)
PARTS = 8  # into which a heavy bin is cut
FAINT_SHARE = 0.02  # of the values, which a bin may hold and yet be lost as noise
FINEST = 1 / 100  # A bin with less than this share of the values is left whole.

# Sizes from 1e-12 to 1e18. Whatever is smaller counts as 0.
_POWERS = 4.0 ** np.arange(-20, 31)
_EDGES = [*(-_POWERS[::-1]).tolist(), *_POWERS.tolist()]


class Bin(NamedTuple):
    low: float
    high: float
    size: float


@dataclass(frozen=True)
class Sketch:
    """A number's distribution, taken to be even within each bin. There are no bins if none stood out."""

    bins: tuple[Bin, ...]
    often_missing: bool

    def moments(self) -> tuple[float, float]:
        """The mean and std, with the 2% at each end left out."""
        values = _quantiles(self.bins, [each.size for each in self.bins], np.linspace(0.02, 0.98, 97))
        spread, sizes = float(values.std()), [each.size for each in self.bins]
        if max(sizes) > sum(sizes) / 2:  # nearly all the values may be one, as in a column of rare events
            knots = self.knots(8)
            spread = max(spread, (knots[-1] - knots[0]) / 20)
        return float(values.mean()), spread or 1.0

    def knots(self, pieces: int) -> list[float]:
        """Values that cut it into pieces of about equal weight. A very common value takes just one piece."""
        sizes = np.array([each.size for each in self.bins])
        weights = sizes
        for _ in range(20):
            weights = sizes.clip(max=weights.sum() / min(pieces, len(sizes)))
        return sorted(set(_quantiles(self.bins, weights, np.linspace(0.01, 0.99, pieces + 1)).tolist()))


def sketch(purse: Answers, readings: Sequence[Reading], n: int, what: str = "each number") -> list[Sketch]:
    if not readings:
        return []
    histograms = [reading | {"edges": _EDGES} for reading in readings]
    answers, noise = counted(purse, f"the size of {what}", histograms, FIRST_LOOK, n)
    columns = [_heavy(np.array(counts[2:-1]), noise) for counts in answers]
    missing = [counts[0] > max(3 * noise, n / 500) for counts in answers]
    for effort in CLOSER_LOOKS:
        columns = _closer(purse, readings, columns, effort, n, what)
    return [Sketch(_narrowed(bins), often) for bins, often in zip(columns, missing, strict=True)]


def _heavy(counts: np.ndarray, noise: float) -> list[Bin]:
    """The bins that stand out from the noise, and those beside them that probably hold values too."""
    kept = counts > 4 * noise
    kept[counts.argmax()] = counts.max() > 3 * noise
    # A faint bin may be noise alone, which is worth the risk only if it would hold many of the values.
    likely = counts > np.clip(FAINT_SHARE * counts[kept].sum(), 1.5 * noise, 3 * noise)
    for _ in range(3):
        kept |= (np.roll(kept, 1) | np.roll(kept, -1)) & likely
    bins = [Bin(*ends, float(count)) for ends, count in zip(pairwise(_EDGES), counts, strict=True)]
    zero = len(_POWERS) - 1
    bins[zero] = Bin(0.0, 0.0, bins[zero].size)
    return [each for each, keep in zip(bins, kept, strict=True) if keep]


def _closer(
    purse: Answers, readings: Sequence[Reading], columns: list[list[Bin]], effort: Effort, n: int, what: str
) -> list[list[Bin]]:
    least = 4 * effort.noise(purse.budget, len(columns), n)
    cuts = {}
    for position, bins in enumerate(columns):
        spread = [each for each in bins if each.low < each.high]
        heavy = max(least, FINEST * sum(each.size for each in spread))
        if chosen := [each for each in spread if each.size > heavy]:
            cuts[position] = {each: np.linspace(each.low, each.high, PARTS + 1).tolist() for each in chosen}
    if not cuts:
        return columns
    edges = {position: sorted({e for ends in cut.values() for e in ends}) for position, cut in cuts.items()}
    histograms = [readings[position] | {"edges": edges[position]} for position in cuts]
    answers, noise = counted(purse, f"a closer look at {what}", histograms, effort, n)
    columns = list(columns)
    for (position, cut), counts in zip(cuts.items(), answers, strict=True):
        from_edge = dict(zip(edges[position], counts[2:], strict=True))
        columns[position] = [
            part
            for each in columns[position]
            for part in (_parts(each, cut[each], from_edge, noise) if each in cut else [each])
        ]
    return columns


def _parts(whole: Bin, edges: list[float], from_edge: dict[float, int], noise: float) -> list[Bin]:
    """The parts that stand out keep their counts. What is clearly left over is spread among the others."""
    counts = np.array([from_edge[edge] for edge in edges[:-1]], dtype=float)
    clear = counts > min(3 * noise, counts.max() - 1)
    for _ in range(
        PARTS
    ):  # a faint part far from the others is most likely noise, and would stretch the scale
        clear = (np.convolve(clear, [1, 1, 1], "same") > 0) & (counts > 2 * noise)
    if not clear.any():
        return [whole]
    left = whole.size - counts[clear].sum()
    faint = np.where(clear, 0, counts.clip(0))
    share = faint / faint.sum() if faint.any() and left > 2 * noise * np.sqrt(1 + clear.sum()) else 0 * faint
    sizes = np.where(clear, counts, left * share)
    return [Bin(*ends, float(size)) for ends, size in zip(pairwise(edges), sizes, strict=True) if size > 0]


def _narrowed(bins: list[Bin]) -> tuple[Bin, ...]:
    """A bin in a tail may be too light to cut, yet wider than the bulk. Its values lie at its near end."""
    spread = [each for each in bins if each.low < each.high]
    if not spread:
        return tuple(bins)
    low, high = _quantiles(spread, [each.size for each in spread], np.array([0.1, 0.9])).tolist()

    def narrowed(each: Bin) -> Bin:
        if each.low >= high:
            return each._replace(high=min(each.high, each.low + (high - low)))
        if each.high <= low:
            return each._replace(low=max(each.low, each.high - (high - low)))
        return each

    return tuple(map(narrowed, bins))


def _quantiles(bins: Sequence[Bin], weights: Sequence[float] | np.ndarray, shares: np.ndarray) -> np.ndarray:
    ends = np.cumsum([0, *weights]) / np.sum(weights)
    return np.interp(shares, ends.repeat(2)[1:-1], [end for each in bins for end in (each.low, each.high)])
