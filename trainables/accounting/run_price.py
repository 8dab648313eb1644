"""The price (μ, δ) of a training run, and the least σ that fits a price.

The accountant's loss distribution has a piecewise linear trade-off curve, and the Gaussian's is convex. So
the run fits a price if each corner of its curve does (Gomez et al. 2025). A grid of ε could miss a crossing.
"""

import math
from dataclasses import replace

import numpy as np
from scipy.special import ndtri, ndtri_exp

from trainables.accounting.accountant import LEAST_SIGMA, MOST_SIGMA, ROUNDING, Accountant, round_up
from trainables.accounting.estimates import sigma_for_mu
from trainables.accounting.plan import Plan
from trainables.accounting.pld import Pld
from trainables.accounting.releases import Price
from trainables.errors import UserError

_CLOSE = 1.004  # σ is solved to within this factor


def mu_of(plan: Plan, epochs: int, delta: float) -> float:
    """The least μ for which (μ, `delta`) is a price of the run."""
    if plan.sigma_in(epochs) < LEAST_SIGMA:
        return math.inf
    steps = epochs * plan.steps_per_epoch
    return max(_mu(loss, delta, steps * ROUNDING) for loss in Accountant(plan, delta).losses(steps))


def within(plan: Plan, epochs: int, price: Price) -> Plan:
    """The plan with about the least σ that the price pays for."""
    too_small, enough = 0.0, math.inf
    sigma = round_up(min(sigma_for_mu(plan, epochs, price.mu), MOST_SIGMA))
    while enough > too_small * _CLOSE:
        excess = mu_of(replace(plan, sigma=sigma), epochs, price.delta) / price.mu
        if excess <= 1:
            enough = sigma
            if excess * _CLOSE >= 1:
                break
        elif sigma >= MOST_SIGMA:
            raise UserError(
                f"No σ keeps {epochs:,} epochs at batch size {plan.batch_size:,} and decay {plan.decay:g} "
                "within the budget. Lower decay or epochs, or raise `delta`."
            )
        else:
            too_small = sigma
        # μ falls at least as fast as 1/σ, so this step lands just on the other side.
        sigma = round_up(min(sigma * min(max(excess, 0.5), 2) * 1.001, MOST_SIGMA))
        if not too_small < sigma < enough:
            sigma = round_up(math.sqrt(too_small * enough))
    return replace(plan, sigma=enough)


def _mu(loss: Pld, delta: float, rounding: float) -> float:
    """A corner is the test "the loss is this or more", with its power and its rate of false alarms.

    Only ε ≥ 0 is priced, so only positive losses give corners. Taking out `delta` rescales both rates.
    """
    if loss.infinite + rounding >= delta:
        return math.inf
    losses = (loss.first + np.arange(len(loss.mass))) * loss.grid
    mass, losses = loss.mass[losses > 0][::-1], losses[losses > 0][::-1]
    power = (loss.infinite + rounding + np.cumsum(mass) - delta) / (1 - delta)
    with np.errstate(divide="ignore"):
        log_alarms = np.logaddexp.accumulate(np.log(mass) - losses) - math.log1p(-delta)
    power, log_alarms = power[power > 0].clip(max=1), log_alarms[power > 0]
    alarms = np.exp(log_alarms)
    # Past the diagonal, the Gaussian's tangent would have ε < 0, and the one at ε = 0 is the bound.
    needed = np.where(
        power + alarms <= 1, ndtri(power) - ndtri_exp(log_alarms), 2 * ndtri((1 + power - alarms) / 2)
    )
    return float(np.nan_to_num(needed, nan=math.inf, posinf=math.inf).max(initial=0))
