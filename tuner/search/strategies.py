"""The kinds of search that a sweep file can ask for, behind one interface."""

import json
from collections import Counter
from collections.abc import Iterator
from dataclasses import asdict
from functools import partial
from itertools import chain
from typing import Any

import numpy as np
import optuna

from search_spaces.entries import Choice
from search_spaces.space import Params, Space
from tuner.search.candidates import suggest
from tuner.search.pareto import ParetoSearch
from tuner.storage.history import History, Row, Trial
from tuner.storage.manifest import Manifest

# In a `pareto` search that lists sgd, that non-private baseline gets one trial for this many others.
_TRIALS_PER_BASELINE = 8
# Random points to draw for a trial. A finite space needs few, since its whole grid follows them.
_RANDOM_DRAWS, _RANDOM_DRAWS_IF_FINITE = 300, 20


class Search:
    """Proposes configs, and passes each trial's results to the `ParetoSearch` of its method, if any."""

    def __init__(self, manifest: Manifest, history: History) -> None:
        optuna.logging.set_verbosity(optuna.logging.WARNING)
        self._sweep, self._space = manifest.sweep, manifest.space
        self._fronts = [ParetoSearch(manifest, space, history.lessons or ()) for space in _divided(manifest)]
        self._used = {_key(params) for params in history.rejected}
        self._grid = _rest_of_grid(manifest, history)
        for trial in history.searched:
            self._used.add(_key(trial.params))
            if front := self._front_of(trial):
                front.replay(trial)

    def proposals(self, number: int) -> Iterator[Params]:
        """Points for trial `number`, best first. None is offered twice, but for a grid's `seeds`."""
        return self._grid if self._sweep.search == "grid" else self._unused(number)

    def _unused(self, number: int) -> Iterator[Params]:
        # Configs are shown, so they must not come from a secret seed.
        rng = np.random.default_rng([self._sweep.seed or 0, number])
        if self._sweep.search == "random":
            points = _unguided(self._space, rng)
        else:
            turns = sorted(self._fronts, key=self._share_taken)
            points = chain.from_iterable(chain(f.proposals(rng), _unguided(f.space, rng)) for f in turns)
        for params in points:
            if _key(params) not in self._used:
                self._used.add(_key(params))
                yield params

    def started(self, trial: Trial) -> None:
        self._used.add(_key(trial.params))
        if front := self._front_of(trial):
            front.started(trial)

    def scored(self, trial: Trial, row: Row) -> None:
        if front := self._front_of(trial):
            front.scored(trial, row)

    def ended(self, trial: Trial) -> None:
        if front := self._front_of(trial):
            front.ended(trial)

    def should_prune(self, trial: Trial) -> bool:
        front = self._front_of(trial)
        return front is not None and front.should_prune(trial)

    def _front_of(self, trial: Trial) -> ParetoSearch | None:
        return next((f for f in self._fronts if trial.params["method"] in f.space.methods), None)

    def _share_taken(self, front: ParetoSearch) -> float:
        if self._sweep.search == "pareto" and front.space.methods == ("sgd",):
            return front.count * _TRIALS_PER_BASELINE + 0.5
        return front.count


def lessons(manifest: Manifest, history: History) -> list[dict[str, Any]]:
    """What `warm_start` takes from a sweep, even of other data: how near each config came to its front."""
    taught = []
    for space in _divided(manifest, "pareto"):
        front = ParetoSearch(manifest, space)
        for trial in history.searched:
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
    runs = Counter(_key(trial.params) for trial in history.searched)
    for turn in range(manifest.sweep.seeds):
        rejected = {_key(params) for params in history.rejected}
        for params in manifest.space.grid():
            if runs[_key(params)] <= turn and _key(params) not in rejected:
                yield params


def _unguided(space: Space, rng: np.random.Generator) -> Iterator[Params]:
    """Random points and then, where the space is finite, all of them, so that it is exhausted for certain."""
    study = optuna.create_study(sampler=optuna.samplers.RandomSampler(int(rng.integers(2**31))))
    finite = space.size() < float("inf")
    for _ in range(_RANDOM_DRAWS_IF_FINITE if finite else _RANDOM_DRAWS):
        yield space.point(partial(suggest, study.ask()))
    if finite:
        yield from space.grid()


def _key(params: Params) -> int:
    """A hash, since one is kept for every trial of the sweep."""
    return hash(json.dumps(params, sort_keys=True))
