"""Generate candidate configs: from priors, from near the best so far, and from Optuna's TPE."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import optuna

from search_spaces.entries import Choice, Entry, Range
from search_spaces.space import Space, distribution, ends, scalar
from tuner.search.coordinates import Coordinates, Point, is_ordered, nearest
from tuner.search.priors import Priors

_DRIFT_SPAN = 5  # a sampler draws within this factor of the best drift so far
_SOLVED = ("epsilon", "sigma", "lr")


class Candidates:
    def __init__(
        self, space: Space, coordinates: Coordinates, priors: Priors, rng: np.random.Generator
    ) -> None:
        self._space, self._coordinates, self._priors, self._rng = space, coordinates, priors, rng

    def usual(self, method: str, epsilon: float, drift: float, spread: float) -> Point:
        """Around the settings that usually work: a large batch, and a learning rate scaled to the noise."""

        def pick(name: str, entry: Entry) -> Any:
            if name == "batch_size":
                usual_size = self._coordinates.batch_size_for(self._priors.steps)
                return nearest(entry, self._jitter(usual_size, 3 * spread))
            if name in self._priors.shares:
                return self._around(entry, self._priors.shares[name], spread)
            return method if name == "method" else self._around(entry, self._rng.random(), 0)

        return self._coordinates.realise(self._space.point(pick), epsilon, self._jitter(drift, 3 * spread))

    def near(self, parent: Point, epsilon: float, spread: float, method: str | None = None) -> Point:
        """A variation on a config, which may come from another space, carried to another budget or method."""

        def pick(name: str, entry: Entry) -> Any:
            value = parent.params.get(name)
            if method and name == "method":
                return method
            if method and value is None and name in self._priors.shares:
                return self._around(entry, self._priors.shares[name], spread)
            if isinstance(entry, Range) and isinstance(value, int | float):
                return self._around(entry, entry.share(entry.clipped(value)), spread)
            if isinstance(entry, Choice) and value in entry.values and self._rng.random() >= spread:
                return value
            if name == "batch_size" and not spread:
                return nearest(entry, parent.params[name])
            return self._around(entry, self._rng.random(), 0)

        params = self._space.point(pick)
        return self._coordinates.realise(params, epsilon, self._jitter(parent.drift, 2 * spread))

    def sampled(
        self,
        sampler: optuna.samplers.BaseSampler,
        seen: Sequence[tuple[Point, float]],
        epsilons: Sequence[float],
        draws: int = 1,
    ) -> list[Point]:
        """Draws from an Optuna sampler, each at every ε, given how near each point came to the front."""
        best = max(seen, key=lambda pair: pair[1])[0].drift
        drifts = Range(best / _DRIFT_SPAN, best * _DRIFT_SPAN, log=True)
        entries = {name: self._space.entries[name] for name in self._space.searched if name not in _SOLVED}
        distributions = {name: distribution(entry) for name, entry in (entries | {"drift": drifts}).items()}
        study = optuna.create_study(direction="maximize", sampler=sampler)
        for point, value in seen:
            params = {name: scalar(point.params[name]) for name in entries if name in point.params}
            params["drift"] = drifts.clipped(point.drift)
            known = {name: distributions[name] for name in params}
            study.add_trial(optuna.trial.create_trial(params=params, distributions=known, value=value))

        def draw(trial: optuna.Trial) -> list[Point]:
            params = self._space.point(
                lambda name, e: suggest(trial, name, e) if name in entries else self._around(e, 0, 0)
            )
            drift = suggest(trial, "drift", drifts)
            return [self._coordinates.realise(params, epsilon, drift) for epsilon in epsilons]

        return [point for _ in range(draws) for point in draw(study.ask())]

    def _around(self, entry: Entry, share: float, spread: float) -> Any:
        if isinstance(entry, Choice) and len(entry.values) == 1:
            return entry.values[0]
        share = min(max(share + spread * self._rng.normal(), 0), 1)
        if isinstance(entry, Range):
            return entry.at(share)
        if is_ordered(entry):
            return sorted(entry.values)[min(int(share * len(entry.values)), len(entry.values) - 1)]
        return entry.values[self._rng.integers(len(entry.values))]

    def _jitter(self, value: float, spread: float) -> float:
        return value * math.exp(spread * self._rng.normal())


def suggest(trial: optuna.Trial, name: str, entry: Entry) -> Any:
    """Optuna's choice from an entry, as the value that the user wrote."""
    if isinstance(entry, Choice):
        options = [scalar(value) for value in entry.values]
        return entry.values[options.index(trial.suggest_categorical(name, options))]
    low, high = ends(entry)
    if entry.whole:
        return trial.suggest_int(name, int(low), int(high), log=entry.log)
    return entry.clipped(trial.suggest_float(name, low, high, log=entry.log))
