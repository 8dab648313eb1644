"""Which configs a fit tries, and which it keeps. Optuna learns from the trials' noisy scores."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import optuna

from search_spaces.entries import Choice, Entry
from search_spaces.space import Params, Space, distribution, scalar
from tuner.search.candidates import suggest
from tuner.search.coordinates import is_ordered, nearest
from tuner.search.other_samplers import blamed_on_sampler, sampler_for

# A search opens with the default, and then with its drift times these.
OPENING = (1.0, 3.0, 1 / 3)
STEPS_PER_EPOCH = 16
# By how many standard deviations of the difference's noise a config must beat the default.
CLEAR_LEAD = 1.0


class Tried(NamedTuple):
    params: Params
    score: float  # more is better
    noise: float


def default_config(space: Space, n: int, is_table: bool, drift: float | None = None) -> Params:
    """The point of the space that is nearest to what works on most data."""
    usual: dict[str, Any] = {
        "method": "dpsgd",
        "batch_size": math.ceil(n / STEPS_PER_EPOCH),
        "gamma": 1.0 if is_table else 0.1,
        "drift": drift or (0.3 if is_table else 0.2),
        "p_fraction": 1.0,
    }

    def pick(name: str, entry: Entry) -> Any:
        if name in usual and is_ordered(entry):
            return nearest(entry, usual[name])
        if isinstance(entry, Choice):
            return usual[name] if usual.get(name, entry) in entry.values else entry.values[0]
        return entry.at(0.5)

    return space.point(pick)


def propose(
    space: Space, default: Params, started: Sequence[Params], tried: Sequence[Tried], other: str | None = None
) -> Params:
    """The next trial's config. The sampler's seed is public, so a fit that resumes decides the same way.

    The `other` sampler, if the sweep has one, proposes every trial but the default, which the rest must beat.
    """
    optuna.logging.set_verbosity(optuna.logging.WARNING)
    if other is None:
        sampler = optuna.samplers.TPESampler(n_startup_trials=1, seed=len(started))
        return _asked(sampler, OPENING, space, default, started, tried)
    with blamed_on_sampler(other):
        return _asked(sampler_for(other, len(started)), OPENING[:1], space, default, started, tried)


def _asked(
    sampler: optuna.samplers.BaseSampler,
    opening_factors: Sequence[float],
    space: Space,
    default: Params,
    started: Sequence[Params],
    tried: Sequence[Tried],
) -> Params:
    study = optuna.create_study(direction="maximize", sampler=sampler)
    distributions = {name: distribution(entry) for name, entry in space.entries.items()}
    for each in tried:
        params = {name: scalar(value) for name, value in each.params.items()}
        known = {name: distributions[name] for name in params}
        study.add_trial(optuna.trial.create_trial(params=params, distributions=known, value=each.score))
    step = "drift" if "drift" in default else "lr"
    for factor in opening_factors:
        opening = default | {step: nearest(space.entries[step], default[step] * factor)}
        if opening not in started:
            study.enqueue_trial({name: scalar(value) for name, value in opening.items()})
            break
    for _ in range(20):  # a small space may have nothing new
        if (params := space.point(partial(suggest, study.ask()))) not in started:
            break
    return params


def choose(default: Params, tried: Sequence[Tried]) -> Params:
    """The default, unless another config beat it by more than the scores' noise."""
    usual = next((each for each in tried if each.params == default), None)
    if usual is None:
        return default
    best = max(tried, key=lambda each: each.score)
    return (
        best.params
        if best.score - usual.score > CLEAR_LEAD * math.hypot(best.noise, usual.noise)
        else default
    )
