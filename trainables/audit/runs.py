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
_REAL_ROWS = 64  # whose clipped gradients are measured on the real model
_ROUNDING = 1e-3  # how far past 1 float32 may take a clipped length


@dataclass(frozen=True)
class Findings:
    """The result of `Audit.carry_out`.

    Args:
        epsilon: The accountant's upper bound on ε.
        lower_bound: The lower bound on ε that the attack shows, at `CONFIDENCE`.
        reach: The most that `lower_bound` could have been, with so many canaries.
        attack: The name of the attack that was used.
        guesses: How many guesses it made, and how many were right.
        real_rows: How many real training rows, or people, had their clipped gradient measured.
        longest_row: The longest of those gradients, as a multiple of what the noise is sized for.

    Example:
        >>> from trainables.audit import Findings
        >>> from trainables.audit.bound import Guesses
        >>> guesses = Guesses(canaries=1000, made=100, right=70)
        >>> Findings(1.0, 0.4, 5.0, "likelihood", guesses, real_rows=64, longest_row=0.99).verdict
        'passed'
    """

    epsilon: float
    lower_bound: float
    reach: float
    attack: str
    guesses: Guesses
    real_rows: int
    longest_row: float

    @property
    def refuted(self) -> bool:
        """Whether the attack shows more leakage than `epsilon` allows."""
        return self.lower_bound > self.epsilon

    @property
    def unclipped(self) -> bool:
        """Whether a real row's gradient was longer than the noise is sized for."""
        return self.longest_row > 1 + _ROUNDING

    @property
    def verdict(self) -> str:
        """`failed`, `passed`, or `inconclusive` if there were too few canaries to refute `epsilon`."""
        if self.refuted or self.unclipped:
            return "failed"
        return "passed" if self.reach > self.epsilon else "inconclusive"


class Audit:
    """A membership attack on a config's training, which checks its ε by experiment.

    It makes several whole runs, each with canaries of its own: planted rows that are in or out by a coin
    toss. Together the runs are one mechanism with the same ε, since a canary touches only one of them.

    Args:
        recipe: The config to audit.
        data: Its dataset, from `trainables.datasets.load`.
        device: Where to train.
        seed: Makes the audit repeatable.
        runs: How many runs to make. By default, enough to refute ε, within a limit on the total steps.

    Attributes:
        epsilon: The ε that the config claims.
        steps: The steps in each run.
        canaries: The canaries in each run.
        runs: The number of runs.

    Raises:
        UserError: The config has no privacy guarantee.

    Example:
        >>> import torch
        >>> from trainables.audit import Audit
        >>> from trainables.config.recipe import Recipe
        >>> from trainables.datasets import load
        >>> recipe = Recipe(dataset="digits", method="dpsgd", epsilon=1, batch_size=256, lr=0.1, epochs=1)
        >>> audit = Audit(recipe, load(recipe), torch.device("cpu"), seed=0, runs=1)
        >>> audit.carry_out().verdict
        'passed'
    """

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
        """Make the runs and attack them.

        Args:
            on_run: Called after each run with the number done so far.

        Returns:
            The lower bound on ε, and the verdict.
        """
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
                observed = watch_run(self._recipe, plan.n, sizes, self.canaries, self._device, seed)
                traces.append(observed.trace)
                coins.append(observed.inside)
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
