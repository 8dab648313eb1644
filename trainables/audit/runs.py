"""Plan an audit's runs, carry them out, and report what was found."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import torch

from trainables.accounting.plan import Plan
from trainables.audit.attacks import ATTACKS
from trainables.audit.bound import Guesses, Scores, guess, reach
from trainables.audit.canaries import watch_run
from trainables.config.recipe import Recipe
from trainables.datasets import Data
from trainables.errors import UserError
from trainables.gradients.independence import seeded
from trainables.training.randomness import Randomness
from trainables.training.run import Run

_USUAL_CANARIES = 20_000
_MOST_STEPS = 30_000  # over all the runs, unless more runs are asked for
_MOST_TRACED = 2**24  # numbers in memory at once
_REAL_ROWS = 64
_ROUNDING = 1e-3


@dataclass(frozen=True)
class Findings:
    epsilon: float
    """The accountant's upper bound."""
    lower_bound: float
    reach: float
    """The most that `lower_bound` could have been."""
    attack: str
    guesses: Guesses
    real_rows: int
    longest_row: float
    """The longest of those rows' clipped gradients, as a multiple of what the noise is sized for."""

    @property
    def refuted(self) -> bool:
        return self.lower_bound > self.epsilon

    @property
    def unclipped(self) -> bool:
        return self.longest_row > 1 + _ROUNDING

    @property
    def verdict(self) -> str:
        if self.refuted or self.unclipped:
            return "failed"
        return "passed" if self.reach > self.epsilon else "inconclusive"


class Audit:
    """Several whole runs of a recipe, each with `canaries` of its own. Together they are one mechanism with
    the same ε, since a canary touches only one of them."""

    def __init__(
        self,
        recipe: Recipe,
        data: Data,
        device: torch.device,
        *,
        seed: int | None = None,
        runs: int | None = None,
    ) -> None:
        self._data, self._device, self._seed = data, device, seed
        self._run = Run(recipe, data, device, seed=seed)
        trainer = self._run.trainer
        self.epsilon = trainer.epsilon_after(recipe.epochs)
        if not math.isfinite(self.epsilon):
            fix = "Raise sigma" if recipe.private else "Choose a private method"
            raise UserError(f"This config has no privacy guarantee, so there is no ε to audit. {fix}.")
        # With σ settled, no run solves for it again.
        self._recipe = recipe.model_copy(update={"sigma": trainer.sigma, "epsilon": None})
        self.steps = recipe.epochs * trainer.plan.steps_per_epoch
        self.canaries = _canaries_per_run(trainer.plan, recipe.epochs, trainer.layer_sizes)
        enough = math.ceil(_canaries_wanted(self.epsilon) / self.canaries)
        self.runs = runs or max(1, min(enough, _MOST_STEPS // self.steps))

    def carry_out(self, on_run: Callable[[int], None] = lambda done: None) -> Findings:
        rows = np.random.default_rng(self._seed).permutation(len(self._data.train))[:_REAL_ROWS]
        # The stand-in has none of the real model's layers, whose kernels work out the norms to clip by.
        with seeded(self._device):
            longest = max(self._run.trainer._clipped_length(self._data.train, int(row)) for row in rows)
        attack, guesses = guess(*self._scores(on_run))
        delta = self._recipe.delta
        most = reach(self.runs * self.canaries, delta)
        return Findings(self.epsilon, guesses.epsilon(delta), most, attack, guesses, len(rows), longest)

    def _scores(self, on_run: Callable[[int], None]) -> tuple[dict[str, Scores], np.ndarray]:
        plan, sizes = self._run.trainer.plan, self._run.trainer.layer_sizes
        seeds = Randomness(self._seed, "audit")
        scores: dict[str, list[Scores]] = {name: [] for name in ATTACKS}
        coins = []
        groups = min(self.runs, math.ceil(self.runs * self.steps * self.canaries / _MOST_TRACED))
        for group in np.array_split(np.arange(self.runs), groups):
            traces = []
            for number in group:
                seed = seeds.integer() if seeds.seeded else None
                sighting = watch_run(self._recipe, plan.n, sizes, self.canaries, self._device, seed)
                traces.append(sighting.trace)
                coins.append(sighting.inside)
                on_run(int(number) + 1)
            for name, attack in ATTACKS.items():
                scores[name].append(attack(traces, plan))
        return {name: np.concatenate(parts) for name, parts in scores.items()}, np.concatenate(coins)


def _canaries_per_run(plan: Plan, epochs: int, layer_sizes: Sequence[int]) -> int:
    most = min(plan.n, sum(layer_sizes), _MOST_TRACED // (epochs * plan.steps_per_epoch))
    if plan.dimensions:
        # Projection smears each of a step's q·m/2 canaries over the others, with variance 1/p. Keep that
        # under a quarter of the noise and half a canary, or it would hide a fault in either.
        smear = min(plan.sigma_in(epochs) / 4, 0.5)
        most = min(most, max(8, round(2 * sum(plan.dimensions) * smear**2 / plan.q)))
    return max(most, 1)


def _canaries_wanted(epsilon: float) -> float:
    """Refuting a large ε takes some e^ε guesses without a slip, and a small one takes a fine measurement."""
    return max(_USUAL_CANARIES, 15 * math.exp(min(epsilon, 12)), 100 / max(epsilon, 0.01) ** 2)
