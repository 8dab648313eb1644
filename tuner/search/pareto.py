"""The search for one front. Each trial goes where the front as a whole is expected to rise most.

Trials at different budgets are made comparable by their *lag*: how far each ends below the smoothed front
at its own ε. One surrogate learns the lag from all budgets and methods at once.
"""

import math
from collections import Counter, deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import optuna
from scipy.spatial.distance import cdist

from search_spaces.entries import Choice
from search_spaces.space import Params, Space, ends
from tuner.search.acquisition import Acquisition, Array, Surrogate
from tuner.search.candidates import Candidates
from tuner.search.coordinates import Coordinates, Point
from tuner.search.priors import priors_for
from tuner.search.pruning import Forecaster
from tuner.search.signal import Signal
from tuner.search.staircase import Staircase, round_budgets, window_grid
from tuner.storage.history import Row, Trial
from tuner.storage.manifest import Manifest

_EXPLOITING_TRIALS = 8  # after these, TPE proposes one trial in every `_TRIALS_PER_EXPLORATION`
_TRIALS_PER_EXPLORATION = 3
_MOST_OBSERVATIONS = 160  # half the best and half the latest: fitting the surrogate costs their cube
# A forecast score is trusted less than a measured one, and one from another sweep less still.
_FORECAST_NOISE, _WARM_START_NOISE = 2.0, 4.0

_LEAST_UNIT = 1.0  # in standard errors: lags below this are mostly luck, and must not look like a pattern
# In standard errors for e times the budget. `export` prefers a config that uses its budget, so one is needed.
_BUDGET_BONUS = 1.0

# From this many trials on, each costs the same however many have ended or are running: one fit of the
# surrogate chooses a round of them, and the trials that are neither recent nor among the best are forgotten.
_LONG_SWEEP = 500
_ROUND = 24
_MOST_PENDING = 256
_KEPT_BEST, _KEPT_LATEST = 100, 300
# Points this close in every coordinate are all but the same trial.
_ALIKE = 0.06


class Outcome(NamedTuple):
    point: Point
    final: float | None  # the score that the trial ended on, or would likely have
    noise: float  # relative to that of a complete trial's score


@dataclass(frozen=True)
class Evidence:
    """Finished trials, best first. `merit` is their lag on a scale that disasters do not dominate."""

    points: list[Point]
    merit: Array
    noise: Array
    unit: float  # the lag at which that scale turns from linear to logarithmic


class ParetoSearch:
    """Bayesian optimisation of one front, over the methods in `space`. `lessons` are from `warm_start`."""

    def __init__(self, manifest: Manifest, space: Space, lessons: Sequence[dict[str, Any]] = ()) -> None:
        self._sweep, self.space = manifest.sweep, space
        self._private = space.methods != ("sgd",)
        self._coordinates = Coordinates(manifest, space)
        uncapped = self._private and self._sweep.max_epsilon is None
        self._window = self._coordinates.sigma_window() if uncapped else self._sweep.window
        self._priors = priors_for(self._sweep)
        self._signal = Signal(self._sweep.metric, self._priors.smoothed)
        self._forecaster = Forecaster(self._signal)
        self._least_lag = 1e-3 * manifest.score_unit
        self._front = Staircase()
        self._error = 0.0  # the standard error of the best score
        self._methods: Counter[str] = Counter()
        self._trials: list[Trial] = []
        self._running: dict[int, tuple[Point, Array]] = {}
        self._outcomes: list[Outcome] = []
        self._round: deque[Point] = deque()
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
        self._methods[trial.params["method"]] += 1
        point = self._coordinates.locate(trial.params)
        self._running[trial.number] = point, self._coordinates.vector(point)

    def scored(self, trial: Trial, row: Row) -> None:
        # The non-private baseline has no ε, so all its epochs compete at one budget.
        epsilon = row.epsilon if self._private else self._sweep.window[1]
        self._front.add(epsilon, self._signal.steady(trial, row), (trial.number, row.epoch))
        if self._front.sources[-1:] == [(trial.number, row.epoch)]:
            self._error = self._signal.error(row)

    def ended(self, trial: Trial) -> None:
        self._forecaster.learn(trial)
        point, _ = self._running.pop(trial.number)
        point = replace(point, epsilon=trial.last_epsilon or point.epsilon)
        final = self._forecaster.final(trial) if trial.status in ("complete", "pruned") else None
        self._outcomes.append(Outcome(point, final, 1.0 if trial.status == "complete" else _FORECAST_NOISE))
        if trial.status == "diverged" and self._front.holds(trial):
            self._front = Staircase()
            for other in self._trials:
                for row in other.rows if other.status != "diverged" else ():
                    self.scored(other, row)
        if len(self._outcomes) > _LONG_SWEEP:
            self._forget()

    def replay(self, trial: Trial) -> None:
        """Take in a trial from the ledger, as far as it got."""
        self.started(trial)
        for row in trial.rows:
            self.scored(trial, row)
        if trial.status != "running":
            self.ended(trial)

    def should_prune(self, trial: Trial) -> bool:
        return self._forecaster.should_prune(trial, self._front, self._error)

    def gain_to_come(self, trial: Trial) -> float:
        return self._forecaster.gain_to_come(trial)

    def owed_methods(self) -> list[str]:
        """While a method lacks its least number of trials, those with the fewest. So they take turns."""
        fewest = min(self._methods[method] for method in self.space.methods)
        if fewest >= self._priors.trials_per_method or len(self.space.methods) == 1:
            return []
        return [method for method in self.space.methods if self._methods[method] == fewest]

    def proposals(self, rng: np.random.Generator) -> Iterator[Params]:
        """Points to try next, the most promising first."""
        candidates = Candidates(self.space, self._coordinates, self._priors, rng)
        if self.count >= _LONG_SWEEP and not self._round and (evidence := self.evidence()):
            self._round.extend(self._next_round(candidates, evidence, rng))
        while self._round:
            yield self._round.popleft().params
        evidence = self.evidence()
        if self.count < len(self._priors.opening) or evidence is None:
            points = self._opening(candidates, rng)
        else:
            # Left to itself the surrogate settles on one config, so at times it chooses only TPE's budget.
            exploring = self.count > _EXPLOITING_TRIALS and self.count % _TRIALS_PER_EXPLORATION == 0
            source = self._sampled if exploring and not self.owed_methods() else self._pool
            pool = source(candidates, evidence, rng)
            points = [pool[i] for i in self._acquisition(pool, evidence).ranked(np.arange(len(pool)))]
        yield from (point.params for point in points)

    def evidence(self) -> Evidence | None:
        if not self._front.scores or all(outcome.final is None for outcome in self._outcomes):
            return None
        points, lags = [outcome.point for outcome in self._outcomes], self._lags()
        # The front's own rise stands in for the lags' size while nearly every trial is on it.
        rise = float(np.ptp(self._front.smooth(self._window)))
        usual = float(np.nanquantile(np.abs(lags), 0.5))
        unit = max(usual, rise / 20, _LEAST_UNIT * self._error, self._least_lag)
        merit = -np.arcsinh(lags / unit)
        merit = np.nan_to_num(merit, nan=min(np.nanmin(merit), -3.0))
        noise = np.array([outcome.noise for outcome in self._outcomes])
        order = np.argsort(-merit, kind="stable")
        if len(order) > _MOST_OBSERVATIONS:
            half = _MOST_OBSERVATIONS // 2
            rest = order[half:]
            order = np.concatenate([order[:half], rest[rest >= np.sort(rest)[-half]]])
        return Evidence([points[i] for i in order], merit[order], noise[order], unit)

    def _lags(self) -> Array:
        """NaN for a trial that ended with no score."""
        finals = np.array([outcome.final for outcome in self._outcomes], dtype=float)
        return self._front.smooth([outcome.point.epsilon for outcome in self._outcomes]) - finals

    def _forget(self) -> None:
        lags = self._lags()[:-_KEPT_LATEST] if self._front.scores else np.empty(0)
        best = np.argsort(lags)[:_KEPT_BEST]
        self._outcomes = [self._outcomes[i] for i in sorted(best)] + self._outcomes[-_KEPT_LATEST:]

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
        planned = turn < len(self._priors.opening)
        place, multiple = self._priors.opening[turn] if planned else (rng.random(), 1.0)
        epsilon, method = budgets[round(place * (len(budgets) - 1))], methods[turn % len(methods)]
        spreads = np.linspace(0.05 if planned else 0.3, 0.6, 32)
        points = [
            candidates.usual(method, epsilon, self._priors.drift * multiple, spread) for spread in spreads
        ]
        if self._lessons and planned:
            # Nearest in ε and highest in merit first.
            ranked = sorted(self._lessons, key=lambda s: abs(math.log(s[0].epsilon / epsilon)) - s[1])
            owed = method if self.owed_methods() else None
            points = [candidates.near(point, epsilon, 0, owed) for point, _ in ranked[:8]] + points
        return points

    def _pool(self, candidates: Candidates, evidence: Evidence, rng: np.random.Generator) -> list[Point]:
        """Candidates to rank: some from the priors, and three times as many near the best trials."""
        budgets, parents, owed = self._budgets(), evidence.points[:6], self.owed_methods()

        def any_of(options: Sequence[Any]) -> Any:
            return options[int(rng.integers(len(options)))]

        def usual() -> Point:
            return candidates.usual(
                any_of(owed or self.space.methods), any_of(budgets), self._priors.drift, 0.35
            )

        def near() -> Point:
            parent, budget, spread = any_of(parents), any_of(budgets), any_of((0.05, 0.15, 0.3))
            return candidates.near(parent, budget, spread, any_of(owed) if owed else None)

        return [usual() for _ in range(24)] + [near() for _ in range(72)]

    def _sampled(
        self, candidates: Candidates, evidence: Evidence, rng: np.random.Generator, draws: int = 1
    ) -> list[Point]:
        sampler = optuna.samplers.TPESampler(seed=int(rng.integers(2**31)), n_startup_trials=0)
        seen = list(zip(evidence.points, evidence.merit, strict=True))
        return candidates.sampled(sampler, seen, self._budgets(), draws)

    def _next_round(
        self, candidates: Candidates, evidence: Evidence, rng: np.random.Generator
    ) -> list[Point]:
        """Several trials, each chosen as if those before it were running, and unlike any that is."""
        draws = _ROUND // _TRIALS_PER_EXPLORATION
        guided = self._pool(candidates, evidence, rng) + self._pool(candidates, evidence, rng)
        pool = guided + self._sampled(candidates, evidence, rng, draws)
        acquisition, vectors = self._acquisition(pool, evidence), self._vectors(pool)
        running = np.reshape([vector for _, vector in self._running.values()], (-1, vectors.shape[1]))
        alike = (cdist(vectors, running, "chebyshev") < _ALIKE).any(axis=1)
        chosen: list[int] = []
        for draw in np.split(np.arange(len(guided), len(pool)), draws):
            for turn in range(_TRIALS_PER_EXPLORATION):
                options = draw if turn == 0 else np.arange(len(guided))
                ranked = acquisition.ranked(options[~np.isin(options, chosen)])
                # The first that is like no other; or in a space too small for that, the first of all.
                chosen.append(int(ranked[alike[ranked].argmin()]))
                acquisition.count_on(np.array(chosen[-1:]))
                alike |= np.abs(vectors - vectors[chosen[-1]]).max(axis=1) < _ALIKE
        return [pool[i] for i in chosen]

    def _acquisition(self, pool: list[Point], evidence: Evidence) -> Acquisition:
        """Fit the surrogate, and score the pool with the running trials counted in."""
        pending = list(self._running.values())[-_MOST_PENDING if self.count >= _LONG_SWEEP else 0 :]
        taught = [point for point, _ in self._lessons]
        seen = self._vectors(evidence.points + taught)
        asked = np.vstack([self._vectors(pool), *(vector for _, vector in pending)])

        def expected(vectors: Array) -> Array:
            # Every task punishes a drift far from its best one, so there is no need to go and see.
            return -np.minimum((vectors[:, 0] - seen[: min(3, len(evidence.points)), 0].mean()) ** 2, 4)

        merit = np.concatenate([evidence.merit, [merit for _, merit in self._lessons]])
        noise = np.concatenate([evidence.noise, np.full(len(taught), _WARM_START_NOISE)])
        mean, spread = Surrogate(seen, merit - expected(seen), noise, asked[len(pool) :]).predict(asked)
        mean += expected(asked)
        epsilons = np.array([point.epsilon for point in pool] + [point.epsilon for point, _ in pending])
        low, high = self._window
        grid = window_grid((low, self._sweep.max_epsilon or max(high, epsilons.max())))
        acquisition = Acquisition(
            self._front, grid, epsilons, mean, spread, evidence.unit, _BUDGET_BONUS * self._error
        )
        acquisition.count_on(np.arange(len(pool), len(epsilons)))
        return acquisition

    def _vectors(self, points: list[Point]) -> Array:
        return np.array([self._coordinates.vector(point) for point in points])
