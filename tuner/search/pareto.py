"""The search for one front. Each trial goes where the front as a whole is expected to rise most.

Trials at different budgets are made comparable by their *lag*: how far each ends below the smoothed front
at its own ε. One surrogate learns the lag from all budgets and methods at once.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import optuna
from scipy.special import ndtri

from search_spaces.entries import Choice
from search_spaces.space import Params, Space, ends
from tuner.history import Row, Trial
from tuner.manifest import Manifest
from tuner.search.candidates import DRIFT, Candidates
from tuner.search.coordinates import Coordinates, Point
from tuner.search.pruning import Forecaster
from tuner.search.staircase import Staircase, round_budgets, window_grid
from tuner.search.surrogate import Array, Surrogate

# The first trials: (where in the window, the multiple of the usual drift).
_OPENING = ((1.0, 1.0), (0.0, 1.0), (0.5, 2.5), (0.5, 0.4))
_EXPLOITING_TRIALS = 8
_TRIALS_PER_EXPLORATION = 3
_MOST_OBSERVATIONS = 160
_QUANTILES = ndtri((np.arange(16) + 0.5) / 16)


@dataclass(frozen=True)
class Evidence:
    """Finished trials, best first. `merit` is their lag on a scale that disasters do not dominate."""

    points: list[Point]
    merit: Array
    doubt: Array
    unit: float  # the lag at which that scale turns from linear to logarithmic


class ParetoSearch:
    def __init__(self, manifest: Manifest, space: Space, lessons: Sequence[dict[str, Any]] = ()) -> None:
        self._sweep, self.space = manifest.sweep, space
        self._private = space.methods != ("sgd",)
        self._coordinates = Coordinates(manifest, space)
        uncapped = self._private and self._sweep.max_epsilon is None
        self._window = self._coordinates.sigma_window() if uncapped else self._sweep.window
        self._forecaster = Forecaster(self._sweep.metric)
        self._front = Staircase()
        self._trials: list[Trial] = []
        self._points: dict[int, Point] = {}
        self._finals: dict[int, float | None] = {}
        self._lessons = [
            (Point(lesson["params"], lesson["epsilon"], lesson["drift"]), lesson["merit"])
            for lesson in lessons
            if (lesson["params"]["method"] != "sgd") == self._private
        ]

    @property
    def count(self) -> int:
        return len(self._trials)

    def started(self, trial: Trial) -> None:
        self._trials.append(trial)
        self._points[trial.number] = self._coordinates.locate(trial.params)

    def scored(self, trial: Trial, row: Row) -> None:
        # The ceiling has no ε, so all its epochs compete at one budget.
        epsilon = row.epsilon if self._private else self._sweep.window[1]
        self._front.add(epsilon, row.score(self._sweep.metric), (trial.number, row.epoch))

    def ended(self, trial: Trial) -> None:
        self._forecaster.learn(trial)
        sound = trial.status in ("complete", "pruned")
        self._finals[trial.number] = self._forecaster.final(trial) if sound else None
        if trial.last_epsilon:
            point = self._points[trial.number]
            self._points[trial.number] = Point(point.params, trial.last_epsilon, point.drift)
        if trial.status == "diverged" and any(number == trial.number for number, _ in self._front.sources):
            self._front = Staircase()
            for other in self._trials:
                for row in other.rows if other.status != "diverged" else ():
                    self.scored(other, row)

    def replay(self, trial: Trial) -> None:
        """Take in a trial from the ledger, as far as it got."""
        self.started(trial)
        for row in trial.rows:
            self.scored(trial, row)
        if trial.status != "running":
            self.ended(trial)

    def hopeless(self, trial: Trial) -> bool:
        return self._forecaster.hopeless(trial, self._front)

    def proposals(self, rng: np.random.Generator) -> Iterator[Params]:
        """Points to try next, the most promising first."""
        candidates = Candidates(self.space, self._coordinates, rng)
        evidence = self.evidence()
        if self.count < len(_OPENING) or evidence is None:
            points = self._opening(candidates, rng)
        else:
            points = self._ranked(self._pool(candidates, evidence, rng), evidence)
        return (point.params for point in points)

    def evidence(self) -> Evidence | None:
        if not self._front.scores or all(final is None for final in self._finals.values()):
            return None
        points = [self._points[number] for number in self._finals]
        finals = np.array(list(self._finals.values()), dtype=float)
        lags = self._front.smooth([point.epsilon for point in points]) - finals
        # The front's own rise stands in for the lags' size while nearly every trial is on it.
        rise = float(np.ptp(self._front.smooth(self._window)))
        unit = max(float(np.nanquantile(np.abs(lags), 0.5)), rise / 20, 1e-3)
        merit = -np.arcsinh(lags / unit)
        merit = np.nan_to_num(merit, nan=min(np.nanmin(merit), -3.0))
        statuses = {trial.number: trial.status for trial in self._trials}
        doubt = np.array([1.0 if statuses[number] == "complete" else 2.0 for number in self._finals])
        order = np.argsort(-merit, kind="stable")
        if len(order) > _MOST_OBSERVATIONS:
            half = _MOST_OBSERVATIONS // 2
            rest = order[half:]
            order = np.concatenate([order[:half], rest[rest >= np.sort(rest)[-half]]])
        return Evidence([points[i] for i in order], merit[order], doubt[order], unit)

    def _budgets(self) -> list[float]:
        if not self._private:
            return [self._sweep.window[1]]
        targets = self.space.entries.get("epsilon")
        if isinstance(targets, Choice):
            return sorted(targets.values)
        return round_budgets(ends(targets) if targets else self._window)

    def _opening(self, candidates: Candidates, rng: np.random.Generator) -> list[Point]:
        """Until there are results, span the window and the methods with what usually works."""
        budgets, methods, turn = self._budgets(), self.space.methods, self.count
        place, multiple = _OPENING[turn] if turn < len(_OPENING) else (rng.random(), 1.0)
        epsilon, method = budgets[round(place * (len(budgets) - 1))], methods[turn % len(methods)]
        spreads = np.linspace(0.05 if turn < len(_OPENING) else 0.3, 0.6, 32)
        points = [candidates.usual(method, epsilon, DRIFT * multiple, spread) for spread in spreads]
        if self._lessons and turn < len(_OPENING):
            ranked = sorted(
                self._lessons, key=lambda seen: abs(math.log(seen[0].epsilon / epsilon)) - seen[1]
            )
            points = [candidates.near(point, epsilon, 0) for point, _ in ranked[:8]] + points
        return points

    def _pool(self, candidates: Candidates, evidence: Evidence, rng: np.random.Generator) -> list[Point]:
        budgets, methods, parents = self._budgets(), self.space.methods, evidence.points[:6]

        def any_of(options: Sequence[Any]) -> Any:
            return options[int(rng.integers(len(options)))]

        if self.count > _EXPLOITING_TRIALS and self.count % _TRIALS_PER_EXPLORATION == 0:
            # Left to itself the surrogate settles on one config. Here it chooses only TPE's budget.
            sampler = optuna.samplers.TPESampler(seed=int(rng.integers(2**31)), n_startup_trials=0)
            return candidates.sampled(
                sampler, list(zip(evidence.points, evidence.merit, strict=True)), budgets
            )
        pool = [candidates.usual(any_of(methods), any_of(budgets), DRIFT, 0.35) for _ in range(24)]
        return pool + [
            candidates.near(any_of(parents), any_of(budgets), any_of((0.05, 0.15, 0.3))) for _ in range(72)
        ]

    def _ranked(self, pool: list[Point], evidence: Evidence) -> list[Point]:
        pending = [self._points[t.number] for t in self._trials if t.number not in self._finals]
        taught = [point for point, _ in self._lessons]
        seen, asked = self._vectors(evidence.points + taught), self._vectors(pool + pending)

        def expected(vectors: Array) -> Array:
            # Every task punishes a drift far from its best one, so there is no need to go and see.
            return -np.minimum((vectors[:, 0] - seen[: min(3, len(evidence.points)), 0].mean()) ** 2, 4)

        merit = np.concatenate([evidence.merit, [merit for _, merit in self._lessons]])
        doubt = np.concatenate([evidence.doubt, np.full(len(taught), 4.0)])
        mean, spread = Surrogate(seen, merit - expected(seen), doubt, asked[len(pool) :]).predict(asked)
        mean += expected(asked)
        epsilons = np.array([point.epsilon for point in pool + pending])
        merits = mean[:, None] + spread[:, None] * _QUANTILES
        # Beating the envelope by much is rare, so only the downside keeps the logarithmic scale.
        scores = self._front.smooth(epsilons)[:, None] + evidence.unit * np.where(
            merits < 0, np.sinh(merits), merits
        )
        low, high = self._window
        grid = window_grid((low, self._sweep.max_epsilon or max(high, epsilons.max())))
        affordable = epsilons[:, None] <= grid * 1.001
        front = self._front.at(grid * 1.001, self._front.scores[0] - 3 * evidence.unit)
        for running in range(len(pool), len(epsilons)):
            front = np.where(affordable[running], np.maximum(front, np.median(scores[running])), front)
        gain = (np.maximum(scores[:, :, None] - front, 0).mean(axis=1) * affordable).sum(axis=1)
        order = np.lexsort((-mean[: len(pool)], -gain[: len(pool)]))
        return [pool[i] for i in order]

    def _vectors(self, points: list[Point]) -> Array:
        return np.array([self._coordinates.vector(point) for point in points])
