"""What each candidate is expected to add to the front, once the running trials have added theirs."""

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtri

from tuner.search.staircase import Staircase
from tuner.search.surrogate import Array

_QUANTILES = ndtri((np.arange(16) + 0.5) / 16)


class Acquisition:
    """Points have an ε and a merit of this mean and spread. The front is judged at the budgets of `grid`."""

    def __init__(
        self, front: Staircase, grid: Array, epsilons: Array, mean: Array, spread: Array, unit: float
    ) -> None:
        merits = mean[:, None] + spread[:, None] * _QUANTILES
        # Beating the envelope by much is rare, so only the downside keeps the logarithmic scale.
        self._scores = front.smooth(epsilons)[:, None] + unit * np.where(merits < 0, np.sinh(merits), merits)
        self._mean = mean
        self._affordable = epsilons[:, None] <= grid * 1.001
        self._front = front.at(grid * 1.001, front.scores[0] - 3 * unit)

    def count_on(self, running: NDArray[np.intp]) -> None:
        """Raise the front as if these points had scored their medians."""
        medians = np.median(self._scores[running], axis=1, keepdims=True)
        hoped = np.where(self._affordable[running], medians, -np.inf)
        self._front = np.maximum(self._front, hoped.max(axis=0, initial=-np.inf))

    def ranked(self, points: NDArray[np.intp]) -> NDArray[np.intp]:
        """These points, by falling gain."""
        rises = np.maximum(self._scores[points, :, None] - self._front, 0).mean(axis=1)
        gain = (rises * self._affordable[points]).sum(axis=1)
        return points[np.lexsort((-self._mean[points], -gain))]
