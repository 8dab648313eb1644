"""The coordinates in which good configs look alike across budgets, batch sizes and methods.

The best σ and learning rate swing widely with ε and B. Two other quantities hardly do, so the search
moves in these: the ε at which a run ends, and its *drift*, the distance that the noise alone carries each
weight over the whole run: lr·√(Σσₜ²) / (B·(1 − momentum)).
"""

import math
from dataclasses import dataclass, replace
from itertools import product
from typing import Any

import numpy as np
from numpy.typing import NDArray

from search_spaces.entries import Choice, Entry, Range
from search_spaces.space import Params, Space, ends
from trainables.accounting.estimates import estimate_epsilon, estimate_sigma, mean_power
from trainables.accounting.plan import Plan
from trainables.config.run import DEFAULTS, METHODS, noise_decay
from tuner.storage.manifest import Manifest

# How far each coordinate can move before the score becomes hard to predict: in its logarithm for the
# first three, and as a share of its whole range for the rest.
_DRIFT_SCALE, _EPSILON_SCALE, _BATCH_SCALE, _OTHER_SCALE, _METHOD_SCALE = 1.3, 1.5, 3.0, 1.3, 2.5
_DERIVED = ("method", "epsilon", "sigma", "lr", "batch_size")


@dataclass(frozen=True)
class Point:
    params: Params
    epsilon: float
    drift: float


class Coordinates:
    """Converts between a config and its ε and drift, by fast estimates and not by the accountant."""

    def __init__(self, manifest: Manifest, space: Space) -> None:
        self._space, self._sweep, self._facts = space, manifest.sweep, manifest.facts
        self._others = [name for name in space.searched if name not in _DERIVED]

    def batch_size_for(self, steps: int) -> float:
        return self._facts.n * self._sweep.epochs / steps

    def sigma_window(self) -> tuple[float, float]:
        """About the least and the most ε at which a run with a given σ can end."""
        entries = self._space.entries
        corners = product(self._space.methods, ends(entries["sigma"]), ends(entries["batch_size"]))
        spent = [self._measure({"method": m, "sigma": sigma, "batch_size": b})[0] for m, sigma, b in corners]
        return min(spent), max(spent)

    def locate(self, params: Params) -> Point:
        epsilon, per_lr = self._measure(params)
        return Point(params, epsilon, params["lr"] * per_lr)

    def realise(self, params: Params, epsilon: float, drift: float) -> Point:
        """`params` with the noise and learning rate that come nearest, in the space, to this ε and drift."""
        params, entries, sweep = dict(params), self._space.entries, self._sweep
        if "epsilon" in params:
            params["epsilon"] = nearest(entries["epsilon"], epsilon)
        elif "sigma" in params:
            sigma = estimate_sigma(self._plan(params), sweep.epochs, epsilon, sweep.delta)
            params["sigma"] = nearest(entries["sigma"], sigma)
        epsilon, per_lr = self._measure(params)
        params["lr"] = nearest(entries["lr"], drift / per_lr)
        return Point(params, epsilon, params["lr"] * per_lr)

    def vector(self, point: Point) -> NDArray[np.float64]:
        """The point in units of how much each coordinate matters. Drift is first, and ε last."""
        params = point.params
        switches = METHODS[params["method"]]
        values = [
            math.log(point.drift) / _DRIFT_SCALE,
            math.log(params["batch_size"] / self._facts.n) / _BATCH_SCALE,
            switches.decays / _METHOD_SCALE,
            switches.projects / _METHOD_SCALE,
        ]
        for name in self._others:
            values += [share / _OTHER_SCALE for share in _shares(self._space.entries[name], params, name)]
        return np.array([*values, math.log(point.epsilon) / _EPSILON_SCALE])

    def _plan(self, params: Params) -> Plan:
        schedule = params.get("schedule", DEFAULTS["schedule"])
        return Plan(
            n=self._facts.n,
            batch_size=params["batch_size"],
            sigma=params.get("sigma", 1.0),
            decay=noise_decay(params["method"], schedule, params.get("decay")),
            schedule=schedule,
        )

    def _measure(self, params: Params) -> tuple[float, float]:
        """Estimates of the ε at which the run ends, and of its drift for a learning rate of 1."""
        sweep, plan, settings = self._sweep, self._plan(params), DEFAULTS | params
        private, adam = METHODS[params["method"]].private, settings["optimizer"] == "adam"
        if not private:
            # With no noise there is no drift; these scales put the usual learning rates at the usual drift.
            return sweep.window[1], 30.0 if adam else 0.3 / (1 - settings["momentum"])
        if "epsilon" in params:
            epsilon = params["epsilon"]
            plan = replace(plan, sigma=estimate_sigma(plan, sweep.epochs, epsilon, sweep.delta))
        else:
            epsilon = min(estimate_epsilon(plan, sweep.epochs, sweep.delta), sweep.max_epsilon or 1e3)
        return epsilon, drift_per_lr(params, plan, sweep.epochs, self._facts.d)


def drift_per_lr(params: Params, plan: Plan, epochs: int, d: int) -> float:
    """The drift of a private run whose learning rate is 1."""
    settings, steps = DEFAULTS | params, plan.steps_per_epoch * epochs
    if settings["optimizer"] == "adam":
        return math.sqrt(steps)
    noise = plan.sigma * math.sqrt(steps * mean_power(plan.schedule, plan.decay, epochs, 2))
    if settings["clipping"] == "classic":
        noise *= settings["clip_norm"]
    if settings["projection_scale"] == "paper":
        noise *= math.sqrt(settings["p"] or (settings["p_fraction"] or 1) * d)
    return noise / (plan.batch_size * (1 - settings["momentum"]))


def nearest(entry: Entry, value: float) -> Any:
    """The value of a positive entry that is nearest by ratio."""
    if isinstance(entry, Range):
        return entry.clipped(value)
    return min(entry.values, key=lambda option: abs(math.log(option / value)))


def is_ordered(entry: Entry) -> bool:
    return isinstance(entry, Range) or all(type(value) in (int, float) for value in entry.values)


def _shares(entry: Entry, params: Params, name: str) -> list[float]:
    """Where a value lies in its entry, from 0 to 1; one number for each option of an unordered list."""
    value = params.get(name)
    if isinstance(entry, Choice) and not is_ordered(entry):
        return [float(value == option) for option in entry.values]
    low, high = ends(entry)
    if not isinstance(value, int | float):
        # No projection is the limit of a wide one, and no decay the limit of a slow one.
        return [1.0 if name in ("p", "p_fraction") else 0.0 if name == "decay" else 0.5]
    if isinstance(entry, Range):
        return [entry.share(min(max(value, low), high))]
    return [sum(option < value for option in entry.values) / (len(entry.values) - 1)]
