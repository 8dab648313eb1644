"""A score and its interval, from a tally's noisy counts."""

import math
from typing import Any, NamedTuple

import numpy as np

from trainables.problems.metrics import METRICS

COVERAGE = 0.9
NEW_ROWS = 0.25  # The interval is for the score on this many new units, as a share of n.
_DRAWS = 1000


class Score(NamedTuple):
    value: float
    low: float
    high: float
    noise: float  # the standard deviation that the added noise alone gives it


def score_of(metric: str, answer: Any, noise: float, n: int, scored: float, freedom: float = 0.0) -> Score:
    """`scored` of the n units were counted.

    The counts are drawn again, with the noise and the sampling error of the scored and the new units.
    A model that trained on those that were counted flatters itself. As in Akaike's criterion, that is about
    one unit's spread, times its degrees of `freedom` over n. The interval's worse end allows for it.
    """
    tally, rng = METRICS[metric].tally, np.random.default_rng(0)
    assert tally is not None
    counts = np.array(answer, dtype=float)
    value = tally.score(counts)

    def redrawn(variance: np.ndarray | float) -> list[float]:
        return [
            tally.score(counts + np.sqrt(variance) * rng.normal(size=counts.shape)) for _ in range(_DRAWS)
        ]

    sampling = counts.clip(1) * (1 + scored / (NEW_ROWS * n))
    low, high = np.quantile(redrawn(noise**2 + sampling), [(1 - COVERAGE) / 2, (1 + COVERAGE) / 2])
    optimism = float(np.std(redrawn(counts.clip(1)))) * math.sqrt(scored) * freedom / n
    low, high = (low - optimism, high) if METRICS[metric].sign > 0 else (low, high + optimism)
    least = 0 if METRICS[metric].share else METRICS[metric].limits[0]
    figures = value, min(max(low, least), value), max(high, value), np.std(redrawn(noise**2))
    return Score(*(round(float(figure), 4) for figure in figures))
