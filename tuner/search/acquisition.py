"""Rank candidates: a Gaussian process predicts their merit, and from it the front's expected improvement."""

from itertools import product

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import cho_solve, cholesky, solve_triangular
from scipy.spatial.distance import cdist
from scipy.special import ndtri

from tuner.search.staircase import Staircase

Array = NDArray[np.float64]

# Too few trials are run to fit more than the noise and one length scale, each from a few values.
_NOISE_LEVELS = (0.03, 0.1, 0.3)
_LENGTHS = (1.0, 0.4)
# Expectations are averages over these quantiles of the normal distribution.
_QUANTILES = ndtri((np.arange(16) + 0.5) / 16)


class Surrogate:
    """A Gaussian process, fitted by marginal likelihood.

    `relative_noise` multiplies each observation's noise. `pending` points count as scoring the mean.
    """

    def __init__(self, x: Array, y: Array, relative_noise: Array, pending: Array) -> None:
        self._mean, self._scale = float(y.mean()), max(float(y.std()), 0.5)
        standard, self._x = (y - self._mean) / self._scale, np.vstack([x, pending])
        covariances = {length: _kernel(x, x, length) for length in _LENGTHS}

        def fit(length: float, noise: float) -> tuple[float, float, float, Array]:
            lower = cholesky(covariances[length] + np.diag(noise * relative_noise), lower=True)
            weights = cho_solve((lower, True), standard)
            return float(standard @ weights / 2 + np.log(np.diag(lower)).sum()), length, noise, weights

        fits = (fit(length, noise) for length, noise in product(_LENGTHS, _NOISE_LEVELS))
        _, self._length, noise, self._weights = min(fits, key=lambda found: found[0])
        relative_noises = np.concatenate([relative_noise, np.full(len(pending), 0.1)])
        covariance = _kernel(self._x, self._x, self._length) if len(pending) else covariances[self._length]
        self._lower = cholesky(covariance + np.diag(noise * relative_noises), lower=True)

    def predict(self, x: Array) -> tuple[Array, Array]:
        """The mean and standard deviation at each point."""
        cross = _kernel(self._x, x, self._length)
        explained = (solve_triangular(self._lower, cross, lower=True) ** 2).sum(axis=0)
        mean = self._mean + self._scale * self._weights @ cross[: len(self._weights)]
        return mean, self._scale * np.sqrt(np.maximum(1 - explained, 1e-6))


class Acquisition:
    """The expected improvement of the front, summed over the budgets in `grid`.

    Each point has an ε, and a merit with this `mean` and `spread`. `unit` turns merit back into score.
    Every score is raised by `bonus` times its ln ε.
    """

    def __init__(
        self,
        front: Staircase,
        grid: Array,
        epsilons: Array,
        mean: Array,
        spread: Array,
        unit: float,
        bonus: float,
    ) -> None:
        merits = mean[:, None] + spread[:, None] * _QUANTILES
        # Beating the envelope by much is rare, so only the downside keeps the logarithmic scale.
        self._scores = front.smooth(epsilons)[:, None] + unit * np.where(merits < 0, np.sinh(merits), merits)
        self._scores += bonus * np.log(epsilons)[:, None]
        self._mean = mean
        self._affordable = epsilons[:, None] <= grid * 1.001
        steps = front.scores + bonus * np.log(np.maximum(front.epsilons, 1e-9))
        self._front = np.array([steps[0] - 3 * unit, *steps])[
            np.searchsorted(front.epsilons, grid * 1.001, "right")
        ]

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


def _kernel(a: Array, b: Array, length: float) -> Array:
    """An effect of the config, one of the budget (the last coordinate), and their interplay."""
    config, budget = _matern(cdist(a[:, :-1], b[:, :-1]) / length), _matern(cdist(a[:, -1:], b[:, -1:]))
    return 0.6 * config + 0.25 * budget + 0.15 * config * budget


def _matern(distance: Array) -> Array:
    r = np.sqrt(5) * distance
    return (1 + r + r**2 / 3) * np.exp(-r)
