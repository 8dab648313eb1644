"""The sampler that a sweep's `sampler` key asks for: one of Optuna's by name, or the user's own."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import optuna
from optuna import samplers

from trainables.basics import user_code
from trainables.config.references import factory_title
from trainables.errors import UserError

_NAMED: dict[str, Callable[[int], samplers.BaseSampler]] = {
    # Trials run side by side, and without the constant liar they would all go to one place.
    "tpe": lambda seed: samplers.TPESampler(seed=seed, constant_liar=True),
    "gp": lambda seed: samplers.GPSampler(seed=seed, warn_independent_sampling=False),
    # Optuna's population of 50 would be a whole sweep of random trials.
    "nsga2": lambda seed: samplers.NSGAIISampler(seed=seed, population_size=10),
    "qmc": lambda seed: samplers.QMCSampler(seed=seed, scramble=True, warn_independent_sampling=False),
    "random": samplers.RandomSampler,
}


def sampler_for(name: str, seed: int) -> samplers.BaseSampler:
    """The user's function is given `seed` if it asks for it."""
    with blamed_on_sampler(name):
        if name in _NAMED:
            return _NAMED[name](seed)
        sampler = user_code.call(user_code.find(name), factory_title(name), {}, {"seed": seed})
    if not isinstance(sampler, samplers.BaseSampler):
        raise UserError(
            f"{factory_title(name)} returned a {type(sampler).__name__}. Return an Optuna sampler, such as "
            "optuna.samplers.TPESampler()."
        )
    return sampler


@contextmanager
def blamed_on_sampler(name: str) -> Iterator[None]:
    with user_code.blamed_on(f"The sampler {factory_title(name)}"), warnings.catch_warnings():
        warnings.simplefilter("ignore", optuna.exceptions.ExperimentalWarning)
        yield
