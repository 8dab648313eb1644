"""Quick guesses at σ and ε from the central limit theorem (Bu et al. 2020), to steer by. Never a guarantee.

T steps at rate q are close to one Gaussian mechanism with μ² = q²·T·(e^(1/σ²) − 1).
"""

import math
from functools import lru_cache

import numpy as np
from scipy.special import ndtri

from trainables.accounting.plan import SCHEDULES, Plan


def estimate_sigma(plan: Plan, epochs: int, epsilon: float, delta: float) -> float:
    z = _tail(delta, epsilon)
    return sigma_for_mu(plan, epochs, math.sqrt(z**2 + 2 * epsilon) - z)


def sigma_for_mu(plan: Plan, epochs: int, mu: float) -> float:
    precision = math.log1p(mu**2 / (plan.q**2 * plan.steps_per_epoch * epochs))
    return math.sqrt(mean_power(plan.schedule, plan.decay, epochs, -2) / precision)


def estimate_epsilon(plan: Plan, epochs: int, delta: float) -> float:
    precision = min(mean_power(plan.schedule, plan.decay, epochs, -2) / plan.sigma**2, 50)
    mu = plan.q * math.sqrt(plan.steps_per_epoch * epochs * math.expm1(precision))
    return mu**2 / 2 + mu * _tail(delta, 4 * mu)


@lru_cache(maxsize=1024)
def mean_power(schedule: str, decay: float, epochs: int, power: int) -> float:
    """The mean over the epochs of the schedule's factor on σ, raised to a power."""
    factors = [max(SCHEDULES[schedule](epoch, decay), 1e-30) for epoch in range(1, epochs + 1)]
    return float(np.mean(np.array(factors, dtype=float) ** power))


def _tail(delta: float, epsilon: float) -> float:
    """How many standard deviations ε lies above the mean loss, when δ is about Φ(−z)·ε/(ε + 16)."""
    return -float(ndtri(min(delta * (1 + 16 / epsilon), 0.4)))
