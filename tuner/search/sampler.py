"""The built-in searches, as an Optuna sampler and an Optuna pruner.

Both need each epoch's ε, which Optuna has no place for. So they are shown the ledger's trials, and an Optuna
trial names its own in the user attribute `trial`.
"""

import json
from collections import Counter
from collections.abc import Iterator
from dataclasses import asdict
from functools import partial
from itertools import chain
from typing import Any

import numpy as np
import optuna
from optuna.distributions import BaseDistribution
from optuna.trial import FrozenTrial

from search_spaces.entries import Choice
from search_spaces.space import Params, Space, distribution, scalar
from tuner.search.candidates import suggest
from tuner.search.pareto import ParetoSearch
from tuner.storage.history import History, Trial
from tuner.storage.manifest import Manifest

# In a `pareto` search that lists sgd, that non-private baseline gets one trial for this many others.
_TRIALS_PER_BASELINE = 8
# Random points to draw for a trial. A finite space needs few, since its whole grid follows them.
_RANDOM_DRAWS, _RANDOM_DRAWS_IF_FINITE = 300, 20


class Exhausted(Exception):
    """The sampler has no point left to propose."""


class Fronts:
    """What the search has learnt: a `ParetoSearch` for each part of the space that has a front to improve."""

    def __init__(self, manifest: Manifest, history: History) -> None:
        self.all = [ParetoSearch(manifest, space, history.lessons or ()) for space in _divided(manifest)]

    def of(self, trial: Trial) -> ParetoSearch | None:
        return next((front for front in self.all if trial.params["method"] in front.space.methods), None)


class FrontSampler(optuna.samplers.BaseSampler):
    """Proposes whole configs for the sweep's kind of `search`. None comes twice, but for a grid's `seeds`."""

    def __init__(self, manifest: Manifest, history: History, fronts: Fronts, used: set[int]) -> None:
        self._sweep, self._space, self._fronts, self._used = manifest.sweep, manifest.space, fronts, used
        self._distributions = {name: distribution(entry) for name, entry in self._space.entries.items()}
        self._grid = _rest_of_grid(manifest, history)
        self._ranked: tuple[int, Iterator[Params]] | None = None  # for the trial that is being chosen

    def infer_relative_search_space(
        self, study: optuna.Study, trial: FrozenTrial
    ) -> dict[str, BaseDistribution]:
        return self._distributions

    def sample_relative(
        self, study: optuna.Study, trial: FrozenTrial, search_space: dict[str, BaseDistribution]
    ) -> dict[str, Any]:
        """Asked again for the same trial of the ledger, it gives its next best point."""
        number = trial.user_attrs["trial"]
        if self._ranked is None or self._ranked[0] != number:
            self._ranked = number, self._grid if self._sweep.search == "grid" else self._unused(number)
        if (params := next(self._ranked[1], None)) is None:
            raise Exhausted
        return {name: scalar(value) for name, value in params.items()}

    def sample_independent(
        self, study: optuna.Study, trial: FrozenTrial, param_name: str, param_distribution: BaseDistribution
    ) -> Any:
        raise ValueError(f"{param_name} is not a setting of this sweep's space.")

    def _unused(self, number: int) -> Iterator[Params]:
        # Configs are shown, so they must not come from a secret seed.
        rng = np.random.default_rng([self._sweep.seed or 0, number])
        if self._sweep.search == "random":
            points = _unguided(self._space, rng)
        else:
            turns = sorted(self._fronts.all, key=self._share_taken)
            points = chain.from_iterable(chain(f.proposals(rng), _unguided(f.space, rng)) for f in turns)
        return (params for params in points if key_of(params) not in self._used)

    def _share_taken(self, front: ParetoSearch) -> float:
        if self._sweep.search == "pareto" and front.space.methods == ("sgd",):
            return front.count * _TRIALS_PER_BASELINE + 0.5
        return front.count


class FrontPruner(optuna.pruners.BasePruner):
    """Prunes a trial that will end clearly under the front at its own final ε."""

    def __init__(self, history: History, fronts: Fronts) -> None:
        self._history, self._fronts = history, fronts

    def prune(self, study: optuna.Study, trial: FrozenTrial) -> bool:
        ours = self._history.trials[trial.user_attrs["trial"]]
        front = self._fronts.of(ours)
        return front is not None and front.should_prune(ours)


def lessons(manifest: Manifest, history: History) -> list[dict[str, Any]]:
    """What `warm_start` takes from a sweep, even of other data: how near each config came to its front."""
    taught = []
    for space in _divided(manifest, "pareto"):
        front = ParetoSearch(manifest, space)
        for trial in history.proposed:
            if trial.params["method"] in space.methods and trial.status != "running":
                front.replay(trial)
        if evidence := front.evidence():
            for point, merit in zip(evidence.points, evidence.merit, strict=True):
                taught.append(asdict(point) | {"merit": float(merit)})
    return taught


def _divided(manifest: Manifest, search: str | None = None) -> list[Space]:
    """The parts of the space that each have a front to improve."""
    methods = manifest.space.methods
    by_search: dict[str, list[tuple[str, ...]]] = {
        "pareto": [tuple(m for m in methods if m != "sgd"), tuple(m for m in methods if m == "sgd")],
        "per-method": [(method,) for method in methods],
    }
    groups = by_search.get(search or manifest.sweep.search, [])
    return [Space({**manifest.space.entries, "method": Choice(group)}) for group in groups if group]


def _rest_of_grid(manifest: Manifest, history: History) -> Iterator[Params]:
    """Every point gets one seed before any gets another."""
    runs = Counter(key_of(trial.params) for trial in history.proposed)
    for turn in range(manifest.sweep.seeds):
        rejected = {key_of(params) for params in history.rejected}
        for params in manifest.space.grid():
            if runs[key_of(params)] <= turn and key_of(params) not in rejected:
                yield params


def _unguided(space: Space, rng: np.random.Generator) -> Iterator[Params]:
    """Random points and then, where the space is finite, all of them, so that it is exhausted for certain."""
    study = optuna.create_study(sampler=optuna.samplers.RandomSampler(int(rng.integers(2**31))))
    finite = space.size() < float("inf")
    for _ in range(_RANDOM_DRAWS_IF_FINITE if finite else _RANDOM_DRAWS):
        yield space.point(partial(suggest, study.ask()))
    if finite:
        yield from space.grid()


def key_of(params: Params) -> int:
    """A hash, since one is kept for every trial of the sweep."""
    return hash(json.dumps(params, sort_keys=True))
