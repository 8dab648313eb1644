"""What a private search costs, and how much noise that leaves each run (Papernot and Steinke 2022).

The number of runs is geometric with mean m. If one run, with its random config and its score, has Rényi
divergence at most ε(α) at the orders λ and λ̂, then by their Theorem 2 the best run has at order λ at most

    ε(λ) + 2(1 − 1/λ̂)·ε(λ̂) + 2·ln(m)/λ̂ + ln(m)/(λ − 1).

Here ε(α) = ρα, for one ρ that the whole space shares. Each config gets the least σ that keeps it under that
line at both orders, and so a random config is under it too. No other order enters the bound.
"""

import math
from collections import Counter
from dataclasses import dataclass, replace
from decimal import ROUND_CEILING, Context
from typing import Self

import numpy as np
from dp_accounting import dp_event
from dp_accounting.rdp import RdpAccountant

from trainables.accounting.accountant import LEAST_SIGMA, MOST_SIGMA
from trainables.accounting.plan import Plan
from trainables.errors import UserError

GEOMETRIC = 1  # the `shape` of dp-accounting's truncated negative binomial
# Whole orders, at which a step's divergence is a finite sum: every one up to 50, then 2% apart.
_ORDERS = np.unique(np.geomspace(2, 4096, 386).round())
_FOUR_DIGITS = Context(prec=4, rounding=ROUND_CEILING)


@dataclass(frozen=True)
class Budget:
    delta: float
    mean_runs: int
    rho: float
    orders: tuple[int, ...]

    @classmethod
    def within(cls, epsilon: float, delta: float, mean_runs: int) -> Self:
        """The greatest ρ at which the whole search costs at most (`epsilon`, `delta`)."""
        order, other, log_mean = _ORDERS[:, None], _ORDERS, math.log(mean_runs)
        # The bound above is linear in ρ, and so is its conversion to (ε, δ).
        conversion = np.log1p(-1 / order) - np.log(delta * order) / (order - 1)
        fixed = 2 * log_mean / other + log_mean / (order - 1) + conversion
        rho = (epsilon - fixed) / (order + 2 * (other - 1))
        best = np.unravel_index(rho.argmax(), rho.shape)
        orders = tuple(sorted({int(_ORDERS[index]) for index in best}))
        budget = cls(delta, mean_runs, float(rho[best]) * (1 - 1e-9), orders)
        if budget.rho <= 0 or budget.epsilon > epsilon:
            raise UserError(
                f"Choosing among a mean of {mean_runs:,} runs uses up all of ε = {epsilon:g} at "
                f"δ = {delta:g}. Raise `epsilon`, or lower `trials`."
            )
        return budget

    @property
    def epsilon(self) -> float:
        """Of the search and its model together."""
        search = dp_event.RepeatAndSelectDpEvent(dp_event.ZCDpEvent(self.rho), self.mean_runs, GEOMETRIC)
        return float(RdpAccountant(self.orders).compose(search).get_epsilon(self.delta))

    @property
    def count_noise(self) -> float:
        """The Gaussian noise that puts a count of validation rows on the line.

        A row either trains or validates, so it meets this noise or the training's, and never both.
        """
        return 1 / math.sqrt(2 * self.rho)

    def solved(self, plan: Plan, epochs: int) -> Plan:
        """The plan with the least σ, to four digits, that the budget admits."""
        low, high = LEAST_SIGMA, MOST_SIGMA
        if not self.admits(replace(plan, sigma=high), epochs):
            raise UserError(
                f"No σ keeps {epochs:,} epochs at decay {plan.decay:g} within the budget. "
                "Lower decay or epochs, or raise `epsilon`."
            )
        while (middle := float(_FOUR_DIGITS.create_decimal(math.sqrt(low * high)))) < high:
            low, high = (low, middle) if self.admits(replace(plan, sigma=middle), epochs) else (middle, high)
        return replace(plan, sigma=high)

    def admits(self, plan: Plan, epochs: int) -> bool:
        sigmas = Counter(self.effective_sigmas(plan, epochs))
        if min(sigmas) < LEAST_SIGMA:
            return False
        accountant = RdpAccountant(self.orders)
        for sigma, count in sigmas.items():
            step = dp_event.PoissonSampledDpEvent(plan.q, dp_event.GaussianDpEvent(sigma))
            accountant.compose(step, count * plan.steps_per_epoch)
        return bool((accountant.rdp <= self.rho * accountant.orders).all())

    def effective_sigmas(self, plan: Plan, epochs: int) -> list[float]:
        """For each epoch, the noise of an unprojected step whose divergence is no less, at our orders.

        At a whole order α, a step of sensitivity s has the moment Σₖ wₖ·exp(tₖs²), with binomial weights w
        and tₖ = k(k−1)/2σ² for k ≤ α (Mironov, Talwar and Zhang 2019). With the projection's matrix public,
        s² is at most χ²ₚ/p, afresh at each step, and the moment is averaged over it:

            E exp(t·s²) = exp(t·c),  where c = −ln(1−x)/x and x = 2t/p < 1.

        c rises with t, so its value at the top order bounds every term, as noise σ/√c would. No tail is cut,
        so nothing goes to δ. Layer-wise, s² is a weighted mean of the layers' χ²ₚ/p. The logarithm of the
        expectation is convex in the weights and falls with p, so the smallest p bounds it.
        """
        sigmas = [plan.sigma_in(epoch) for epoch in range(1, epochs + 1)]
        if not plan.dimensions:
            return sigmas
        top = self.orders[-1]
        least = math.sqrt(top * (top - 1) / min(plan.dimensions))  # at which the moment is infinite

        def effective(sigma: float) -> float:
            x = (least / sigma) ** 2 if sigma > least else 1
            return sigma * math.sqrt(x / -math.log1p(-x)) if x < 1 else 0.0

        return [effective(sigma) for sigma in sigmas]
