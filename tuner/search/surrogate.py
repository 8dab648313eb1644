"""A Gaussian process with fixed length scales: too few trials are run to fit more than its noise."""

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import cho_solve, cholesky, solve_triangular
from scipy.spatial.distance import cdist

Array = NDArray[np.float64]

_NOISE_LEVELS = (0.03, 0.1, 0.3)


def kernel(a: Array, b: Array) -> Array:
    """Matérn 5/2."""
    r = np.sqrt(5) * cdist(a, b)
    return (1 + r + r**2 / 3) * np.exp(-r)


class Surrogate:
    """`doubt` multiplies each observation's noise. Points in `pending` count as if they scored the mean."""

    def __init__(self, x: Array, y: Array, doubt: Array, pending: Array) -> None:
        self._mean, self._scale = float(y.mean()), max(float(y.std()), 0.5)
        standard, self._x = (y - self._mean) / self._scale, np.vstack([x, pending])
        covariance = kernel(self._x, self._x)

        def fit(noise: float) -> tuple[float, float, Array]:
            lower = cholesky(covariance[: len(x), : len(x)] + np.diag(noise * doubt), lower=True)
            weights = cho_solve((lower, True), standard)
            return float(standard @ weights / 2 + np.log(np.diag(lower)).sum()), noise, weights

        _, noise, self._weights = min(map(fit, _NOISE_LEVELS), key=lambda found: found[0])
        doubts = np.concatenate([doubt, np.full(len(pending), 0.1)])
        self._lower = cholesky(covariance + np.diag(noise * doubts), lower=True)

    def predict(self, x: Array) -> tuple[Array, Array]:
        """The mean and standard deviation at each point."""
        cross = kernel(self._x, x)
        explained = (solve_triangular(self._lower, cross, lower=True) ** 2).sum(axis=0)
        mean = self._mean + self._scale * self._weights @ cross[: len(self._weights)]
        return mean, self._scale * np.sqrt(np.maximum(1 - explained, 1e-6))
