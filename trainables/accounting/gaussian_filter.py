"""What a fit may spend in all.

Releases are together (ε, δ)-private while Σμᵢ² ≤ μ² and Σδᵢ ≤ slack, where δ_μ(ε) + slack = δ. That holds
even if each release and its price are chosen after seeing the earlier ones (Smith and Thakurta 2022). The
guarantee is that of these limits, which are fixed in advance, and not that of what was spent in the end.
"""

import math
from collections.abc import Callable

from scipy.special import log_ndtr, ndtr

from trainables.accounting.releases import Price

SLACK = 0.2  # the share of δ that thresholds and the tails of training runs may take
_MARGIN = 1e-9  # for rounding


def gaussian_delta(mu: float, epsilon: float) -> float:
    """δ_μ(ε), the privacy curve of N(μ, 1) against N(0, 1)."""
    return float(ndtr(mu / 2 - epsilon / mu) - math.exp(epsilon + log_ndtr(-mu / 2 - epsilon / mu)))


def limits(epsilon: float, delta: float) -> Price:
    """The most that the prices may add up to."""
    mu, _ = _bracket(lambda mu: gaussian_delta(mu, epsilon) > (1 - SLACK) * delta)
    return Price(mu * (1 - _MARGIN), SLACK * delta * (1 - _MARGIN))


def epsilon_of(price: Price, delta: float) -> float:
    """The least ε that a price amounts to at this δ."""
    if price.delta >= delta:
        return math.inf
    if price.mu == 0:
        return 0.0
    return _bracket(lambda epsilon: gaussian_delta(price.mu, epsilon) <= delta - price.delta)[1]


def _bracket(is_past: Callable[[float], bool]) -> tuple[float, float]:
    """The last value that is not past a point, and the first that is."""
    low, high = 1e-12, 1e6
    for _ in range(64):
        middle = math.sqrt(low * high)
        low, high = (low, middle) if is_past(middle) else (middle, high)
    return low, high
