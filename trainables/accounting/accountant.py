"""ε of a plan, as an upper bound for adding or removing one training row; and σ for a target ε."""

import math
import threading
from dataclasses import replace
from functools import lru_cache

from trainables.accounting.estimates import estimate_sigma
from trainables.accounting.plan import Plan
from trainables.accounting.pld import Array, Pld
from trainables.accounting.step_loss import sensitivities, step_plds
from trainables.errors import UserError

# Below this noise ε is in the thousands, and we report infinity.
LEAST_SIGMA = 0.02
MOST_SIGMA = 1e6
# δ set aside in each step for the rounding error of the Fourier transforms.
ROUNDING = 2e-16
# The share of δ that each cut-off tail may take in an epoch.
TAIL = 1e-6


class Accountant:
    """Composes a plan epoch by epoch, so one pass prices every epoch, whatever the run's length."""

    def __init__(self, plan: Plan, delta: float) -> None:
        self._plan, self._delta = plan, delta
        self._tail = delta * TAIL
        self._totals: list[tuple[Pld, ...]] = []
        self._last: tuple[tuple[float, int], tuple[Pld, ...]] | None = None
        self._lock = threading.Lock()  # the server's threads share accountants

    def after_epochs(self, epochs: int) -> float:
        return self.after_steps(epochs * self._plan.steps_per_epoch)

    def after_steps(self, steps: int) -> float:
        if steps == 0:
            return 0.0
        epochs, rest = divmod(steps, self._plan.steps_per_epoch)
        if self._plan.sigma_in(epochs + (rest > 0)) < LEAST_SIGMA:
            return math.inf
        return max(direction.epsilon(self._delta - steps * ROUNDING) for direction in self.losses(steps))

    def losses(self, steps: int) -> tuple[Pld, ...]:
        """The privacy loss of so many steps, for removing a row and for adding one."""
        epochs, rest = divmod(steps, self._plan.steps_per_epoch)
        with self._lock:
            while len(self._totals) < epochs:
                self._totals.append(self._continued(len(self._totals), self._plan.steps_per_epoch))
            return self._continued(epochs, rest) if rest else self._totals[epochs - 1]

    def _continued(self, epochs: int, steps: int) -> tuple[Pld, ...]:
        """The loss of `epochs` whole epochs and `steps` steps of the next, for each direction."""
        plan, sigma = self._plan, self._plan.sigma_in(epochs + 1)
        if self._last is None or self._last[0] != (sigma, steps):
            step = step_plds(plan.q, sigma, plan.dimensions, self._tail / plan.steps_per_epoch)
            self._last = (sigma, steps), tuple(direction.repeated(steps, self._tail) for direction in step)
        more = self._last[1]
        if epochs == 0:
            return more
        return tuple(a.then(b, self._tail) for a, b in zip(self._totals[epochs - 1], more, strict=True))


@lru_cache(maxsize=8)
def accountant(plan: Plan, delta: float) -> Accountant:
    """A shared accountant, so that the trainer reuses the composition that the solver ended on."""
    return Accountant(plan, delta)


def sensitivity_bins(plan: Plan, delta: float) -> tuple[Array, Array, float]:
    """Those that the accountant uses for each step: their tops, their probabilities, and the rest's."""
    return sensitivities(plan.dimensions, delta * TAIL / plan.steps_per_epoch)


def check_delta(steps: int, delta: float) -> None:
    if steps * ROUNDING > delta / 2:
        raise UserError(
            f"δ = {delta:g} is too small for {steps:,} steps: the accountant's rounding error would use it "
            f"up. Use {4 * steps * ROUNDING:.0e} or more."
        )


def nominal(plan: Plan) -> Plan:
    """The plan as the paper prices it, as if projection left the sensitivity at 1. Not a guarantee."""
    return replace(plan, dimensions=())


def epsilons(plan: Plan, epochs: int, delta: float) -> dict[str, float | None]:
    """`epsilon` and `epsilon_nominal` of a whole run, for JSON: None where there is no bound."""
    plans = {"epsilon": plan, "epsilon_nominal": nominal(plan)}
    spent = {name: accountant(each, delta).after_epochs(epochs) for name, each in plans.items()}
    return {name: epsilon if math.isfinite(epsilon) else None for name, epsilon in spent.items()}


def solve_sigma(plan: Plan, epochs: int, epsilon: float, delta: float) -> float:
    """A σ, to four digits, at which `epochs` epochs cost at most `epsilon` and all but 0.3% of it."""
    if plan.sigma_in(epochs) / plan.sigma < LEAST_SIGMA / MOST_SIGMA:
        raise UserError(f"The noise dies out within {epochs} epochs, whatever σ is. Lower decay or epochs.")
    least = round_up(LEAST_SIGMA * 1.001 * plan.sigma / plan.sigma_in(epochs))
    too_small, enough = 0.0, math.inf
    sigma = round_up(min(max(estimate_sigma(plan, epochs, epsilon, delta), least), MOST_SIGMA))
    previous = None
    while True:
        spent = accountant(replace(plan, sigma=sigma), delta).after_epochs(epochs)
        if spent <= epsilon:
            enough = sigma
            if spent >= 0.997 * epsilon or sigma <= least:
                return sigma
        elif sigma >= MOST_SIGMA:
            raise UserError(f"No σ reaches ε = {epsilon:g} at δ = {delta:g}. Raise ε or δ, or train less.")
        else:
            too_small = sigma
        if enough <= too_small * 1.002:
            return enough
        # ln ε is nearly straight in ln σ, so take secant steps, and bisect when one leaves the bracket.
        miss = math.log(min(max(spent / (0.999 * epsilon), 1e-2), 1e2))
        slope = min((miss - previous[1]) / math.log(sigma / previous[0]), -0.5) if previous else -1.3
        previous = sigma, miss
        step = -miss / slope
        sigma = round_up(
            min(max(sigma * math.exp(math.copysign(max(abs(step), 2e-3), step)), least), MOST_SIGMA)
        )
        if not too_small < sigma < enough:
            sigma = round_up(math.sqrt(too_small * enough))
            if sigma >= enough:
                return enough


def round_up(value: float) -> float:
    unit = 10.0 ** (math.floor(math.log10(value)) - 3)
    return float(f"{math.ceil(value / unit - 1e-6) * unit:.4g}")
