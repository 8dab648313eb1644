"""The privacy loss of one step: a Poisson-subsampled Gaussian whose sensitivity may be random.

With μ = sensitivity/σ, removing a row compares (1−q)·N(0,1) + q·N(μ,1) with N(0,1); adding one is the
reverse. Without projection the sensitivity is 1. With it, A is treated as public, and a row moves AᵀS/√p by
at most √(χ²ₚ/p), so a step's curve is the average of the Gaussian's curves over that length.
"""

import math
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray
from scipy.special import chdtrc, chdtri, log_ndtr, ndtr, ndtri

from trainables.accounting.pld import Array, Pld


@lru_cache(maxsize=64)
def sensitivities(dimensions: tuple[int, ...], tail: float) -> tuple[Array, Array, float]:
    """Bins that bound the sensitivity from above: their tops, their probabilities, and the rest's.

    With a matrix per layer, the squared length is a weighted mean of the layers' χ²ₚ/p, so at most their
    maximum, whose CDF is the product of theirs.
    """
    if not dimensions:
        return np.ones(1), np.ones(1), 0.0
    p = np.array(dimensions, dtype=float)
    low = math.sqrt(np.max(chdtri(p, 0.99) / p))
    high = math.sqrt(np.max(chdtri(p, tail / len(p)) / p))
    tops = np.linspace(low, high, min(max(math.ceil((high - low) / 0.0015), 4), 96))
    with np.errstate(divide="ignore"):
        beyond = -np.expm1(np.log1p(-chdtrc(p, p * tops[:, None] ** 2)).sum(axis=1))
    return tops, -np.diff(beyond, prepend=1.0), float(beyond[-1])


def step_plds(q: float, sigma: float, dimensions: tuple[int, ...], tail: float) -> tuple[Pld, Pld]:
    """One step's loss for removing a row and for adding one. Each gives about `tail` to δ."""
    tops, weights, rest = sensitivities(dimensions, tail)
    mu = tops / sigma
    log_q, log_skip = math.log(q), math.log1p(-q) if q < 1 else -math.inf

    def loss_at(x: Array | float) -> Array:
        return np.logaddexp(log_skip, log_q + mu * x - mu**2 / 2)

    # The ends only decide how tight the result is: what lies outside them is moved upwards.
    reach = -ndtri(tail / np.maximum(weights, 2 * tail))
    bottom, top = loss_at(-reach).min(), loss_at(mu + reach).max()
    grid = 2.0 ** math.floor(math.log2(max(q / sigma / 16, (top - bottom) / 2**15)))

    knots = _knots(bottom / grid, top / grid)
    epsilon = knots.astype(np.float64) * grid
    # Below ln(1−q) the loss always exceeds ε. Above, subsampling maps ε to the plain Gaussian's ε′.
    inside = epsilon > log_skip
    remove = -np.expm1(np.minimum(epsilon, 0))
    remove[inside] = rest + q * np.dot(weights, _gaussian_delta(_unsampled(epsilon[inside], q, log_skip), mu))

    add_knots = _knots(-loss_at(reach).max() / grid, -bottom / grid)
    epsilon = add_knots.astype(np.float64) * grid
    inside = -epsilon > log_skip
    add = np.full(len(epsilon), rest)
    plain = np.dot(weights, _gaussian_delta(-_unsampled(-epsilon[inside], q, log_skip), mu))
    add[inside] += -np.expm1(epsilon[inside] + log_skip) * plain
    return Pld.through(grid, knots, remove), Pld.through(grid, add_knots, add)


def _knots(low: float, high: float) -> NDArray[np.int64]:
    """Grid indices that cover [low, high] and 0: every one near 0, and 1% apart further out."""

    def outwards(end: float) -> NDArray[np.int64]:
        last = max(math.ceil(end), 1)
        return np.unique(np.geomspace(1, last, math.ceil(100 * math.log(last)) + 2).round().astype(np.int64))

    return np.concatenate([-outwards(-low)[::-1], [0], outwards(high)])


def _unsampled(epsilon: Array, q: float, log_skip: float) -> Array:
    """ε′ such that e^ε = 1 − q + q·e^ε′."""
    return epsilon + np.log(-np.expm1(log_skip - epsilon) / q)


def _gaussian_delta(epsilon: Array, mu: Array) -> Array:
    """δ(ε) of N(μ,1) against N(0,1), one row per μ (Balle and Wang 2018)."""
    half, ratio = mu[:, None] / 2, epsilon / mu[:, None]
    return np.maximum(ndtr(half - ratio) - np.exp(epsilon + log_ndtr(-half - ratio)), 0)
