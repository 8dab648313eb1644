"""The Pareto front of score against ε, updated a point at a time, and the budgets to judge it at."""

import math
from bisect import bisect_left, bisect_right
from collections.abc import Iterable
from typing import Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from tuner.storage.history import Trial


def window_grid(window: tuple[float, float]) -> NDArray[np.float64]:
    """The budgets over which a front's score is averaged."""
    return np.geomspace(*window, 21)


def round_budgets(window: tuple[float, float]) -> list[float]:
    """The window's ends, and the round numbers between, which are the budgets that people ask for."""
    digits = (1, 1.2, 1.5, 2, 2.5, 3, 4, 5, 6, 8)
    rounds = [float(f"{digit}e{power}") for power in range(-3, 3) for digit in digits]
    return sorted({*window, *(budget for budget in rounds if window[0] < budget < window[1])})


def spread_budgets(window: tuple[float, float], count: int) -> list[float]:
    """Up to `count` round budgets, evenly spread over the window on a log scale."""
    rounds, evenly = round_budgets(window), np.geomspace(*window, count)
    return sorted({min(rounds, key=lambda budget: abs(math.log(budget / wanted))) for wanted in evenly})


class Staircase:
    """The best score within each budget, and the (trial, epoch) that gets it. More is better."""

    def __init__(self) -> None:
        self.epsilons: list[float] = []
        self.scores: list[float] = []
        self.sources: list[tuple[int, int]] = []

    @classmethod
    def of(cls, trials: Iterable[Trial], metric: str) -> Self:
        front = cls()
        for trial in trials:
            front.add_trial(trial, metric)
        return front

    def add_trial(self, trial: Trial, metric: str) -> None:
        for row in trial.rows if trial.status != "diverged" else ():
            self.add(row.epsilon, row.score(metric), (trial.number, row.epoch))

    def add(self, epsilon: float | None, score: float | None, source: tuple[int, int]) -> None:
        if epsilon is None or score is None or score <= self.best(epsilon):
            return
        beaten = slice(bisect_left(self.epsilons, epsilon), bisect_right(self.scores, score))
        self.epsilons[beaten], self.scores[beaten], self.sources[beaten] = [epsilon], [score], [source]

    def holds(self, trial: Trial) -> bool:
        return any(number == trial.number for number, _ in self.sources)

    def within(self, budget: float) -> int | None:
        """The position of the best point that costs no more than `budget`."""
        return position - 1 if (position := bisect_right(self.epsilons, budget)) else None

    def best(self, budget: float) -> float:
        position = self.within(budget)
        return -math.inf if position is None else self.scores[position]

    def at(self, budgets: ArrayLike, floor: float) -> NDArray[np.float64]:
        """`best` for many budgets, with `floor` where nothing fits."""
        return np.array([floor, *self.scores])[np.searchsorted(self.epsilons, budgets, side="right")]

    def smooth(self, budgets: ArrayLike) -> NDArray[np.float64]:
        """The concave envelope in ln ε: what a trial aimed at each budget can be hoped to score."""
        hull: list[tuple[float, float]] = []
        for x, y in zip(np.log(np.maximum(self.epsilons, 1e-9)), self.scores, strict=True):
            while len(hull) > 1:
                (x0, y0), (x1, y1) = hull[-2:]
                if (y1 - y0) * (x - x1) > (y - y1) * (x1 - x0):
                    break
                hull.pop()
            hull.append((x, y))
        xs, ys = zip(*hull, strict=True)
        return np.interp(np.log(budgets), xs, ys)
