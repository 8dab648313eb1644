"""Round numbers for a figure or a page. An ε is only ever rounded up."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

# The least budget that a config may name. It also gives an ε of 0 a place on a log axis.
LEAST_EPSILON = 1e-3


def shown_epsilons(epsilons: ArrayLike) -> NDArray[np.float64]:
    """Each ε rounded up to four digits, so that whatever prints four digits of it cannot understate it."""
    exact = np.maximum(np.asarray(epsilons, dtype=float), LEAST_EPSILON)
    power = np.floor(np.log10(exact)) - 3
    # Powers of ten are exact as floats, and their inverses are not.
    times, over = 10.0 ** np.maximum(power, 0), 10.0 ** np.maximum(-power, 0)
    digits = np.rint(exact * over / times)
    return (digits + (digits * times / over < exact)) * times / over


def shown_epsilon(epsilon: float) -> float:
    return float(shown_epsilons(epsilon))


def listed(values: ArrayLike) -> list[Any]:
    """For JSON, which has no NaN."""
    numbers = np.asarray(values, dtype=float)
    return np.where(np.isfinite(numbers), numbers, None).tolist()  # type: ignore[call-overload]


def shown(column: str, values: ArrayLike) -> list[Any]:
    """The values of a column of results, with no more digits than a reader can use."""
    numbers = np.asarray(values, dtype=float)
    return listed(shown_epsilons(numbers) if column == "epsilon" else numbers.round(6))
