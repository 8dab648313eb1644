"""Privacy-loss distributions on a grid. Every approximation here can only raise δ(ε).

A distribution of the loss L stands for the hockey-stick curve δ(ε) = E[max(0, 1 − e^(ε−L))], and composing
mechanisms adds their losses. Discretisation is "connect the dots" (Doroshenko et al. 2022). The tests hold
the results against dp-accounting, whose Python loops are too slow to solve σ for every trial.
"""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray
from scipy import fft

Array = NDArray[np.float64]

_LONGEST = 8192


@dataclass(frozen=True)
class Pld:
    """The loss is (first + i)·grid with probability mass[i], and otherwise infinite."""

    grid: float  # a power of two, so that any two distributions can be brought to one grid
    first: int
    mass: Array
    infinite: float

    @classmethod
    def through(cls, grid: float, knots: NDArray[np.int64], deltas: Array) -> Self:
        """The distribution whose curve passes through δ(knots·grid) = deltas and is straight in e^ε between.

        A true curve is convex in e^ε, so these chords lie above it.
        """
        gaps, drops = np.diff(knots) * grid, -np.diff(deltas)
        from_left = np.concatenate([[1 - deltas[0]], drops / -np.expm1(-gaps)])
        to_right = np.concatenate([drops / np.expm1(gaps), [0]])
        mass = np.zeros(knots[-1] - knots[0] + 1)
        mass[knots - knots[0]] = np.maximum(from_left - to_right, 0)
        return cls(grid, int(knots[0]), mass, float(deltas[-1]))

    def repeated(self, times: int, tail: float) -> "Pld":
        """The composition of `times` copies. Mass outside the window, at most `tail`, counts as infinite."""
        if times == 1:
            return self
        low, high = self._window(times, tail)
        size = fft.next_fast_len(max(high - low + 1, len(self.mass)), real=True)
        wrapped = fft.irfft(fft.rfft(self.mass, size) ** times, size)
        mass = np.maximum(np.roll(wrapped, -low)[: high - low + 1], 0)
        return Pld(self.grid, self.first * times + low, mass, times * self.infinite + tail)._trimmed(tail)

    def then(self, other: "Pld", tail: float) -> "Pld":
        """The composition with another mechanism."""
        grid = max(self.grid, other.grid)
        a, b = self._on(grid), other._on(grid)
        length = len(a.mass) + len(b.mass) - 1
        size = fft.next_fast_len(length, real=True)
        mass = np.maximum(fft.irfft(fft.rfft(a.mass, size) * fft.rfft(b.mass, size), size)[:length], 0)
        return Pld(grid, a.first + b.first, mass, a.infinite + b.infinite)._trimmed(tail)

    def epsilon(self, delta: float) -> float:
        """The least ε ≥ 0 with δ(ε) ≤ delta."""
        if self.infinite >= delta:
            return math.inf
        losses = (self.first + np.arange(len(self.mass))) * self.grid
        above = self.infinite + np.cumsum(self.mass[::-1])[::-1]
        with np.errstate(divide="ignore"):
            log_weight = np.logaddexp.accumulate((np.log(self.mass) - losses)[::-1])[::-1]
        # The curve is the upper envelope of the lines above[i] − e^ε·weight[i]; each must be under delta.
        binding = above > delta
        return float(np.max(np.log(above[binding] - delta) - log_weight[binding], initial=0.0))

    def _window(self, times: int, tail: float) -> tuple[int, int]:
        """Indices between which the sum of `times` draws lies but for `tail`, by Chernoff's bound."""
        index = np.flatnonzero(self.mass)
        weight = self.mass[index]
        mean = float(weight @ index)
        spread = max(math.sqrt(times * float(weight @ (index - mean) ** 2)), 1.0)
        slopes = np.outer([-1, 1], np.geomspace(0.5 / max(len(self.mass), spread), 8 / spread, 10))
        exponents = slopes[..., None] * (index - mean) + np.log(weight)
        peak = exponents.max(axis=-1)
        log_mgf = peak + np.log(np.exp(exponents - peak[..., None]).sum(axis=-1))
        lows, highs = times * mean + (times * log_mgf + math.log(2 / tail)) / slopes
        return max(math.floor(lows.max()), 0), min(math.ceil(highs.min()), times * (len(self.mass) - 1))

    def _trimmed(self, tail: float) -> "Pld":
        """Move each thin end upwards (the top one to infinity), and coarsen what is still too long."""
        below, above = np.cumsum(self.mass), np.cumsum(self.mass[::-1])
        low, cut = int(np.searchsorted(below, tail)), int(np.searchsorted(above, tail))
        mass = self.mass[low : len(self.mass) - cut].copy()
        mass[0] = below[low]
        trimmed = Pld(self.grid, self.first + low, mass, self.infinite + (above[cut - 1] if cut else 0.0))
        return trimmed._on(self.grid * 2 ** max(0, math.ceil(math.log2(len(mass) / _LONGEST))))

    def _on(self, grid: float) -> "Pld":
        """Connect the dots of a coarser grid: each mass splits between its neighbours, keeping E[e^−L]."""
        if grid == self.grid:
            return self
        cell, offset = np.divmod(self.first + np.arange(len(self.mass)), round(grid / self.grid))
        up = self.mass * np.expm1(-offset * self.grid) / math.expm1(-grid)
        index, size = cell - cell[0], int(cell[-1] - cell[0]) + 2
        mass = np.bincount(index, self.mass - up, size) + np.bincount(index + 1, up, size)
        return Pld(grid, int(cell[0]), mass.astype(np.float64), self.infinite)
