import math
from dataclasses import replace

import numpy as np
import pytest
from dp_accounting import dp_event
from dp_accounting.rdp import RdpAccountant
from scipy import stats
from scipy.special import logsumexp

from trainables.accounting.plan import Plan
from trainables.accounting.search_budget import Budget
from trainables.errors import UserError

BUDGET = Budget.within(3, 1e-5, 10)
DIGITS = Plan(n=1294, batch_size=128, sigma=1)


@pytest.mark.parametrize(("epsilon", "mean"), [(0.1, 40), (1, 2), (3, 10), (8, 40), (100, 1000)])
def test_the_total_is_theorem_2_and_spends_the_budget(epsilon, mean):
    budget = Budget.within(epsilon, 1e-5, mean)
    other, order = budget.orders[0], budget.orders[-1]
    eta, gamma = 1, 1 / mean
    divergence = (
        budget.rho * order
        + (1 + eta) * (1 - 1 / other) * budget.rho * other
        + (1 + eta) * math.log(1 / gamma) / other
        + math.log(mean) / (order - 1)
    )
    by_hand = divergence + math.log(1 - 1 / order) - math.log(1e-5 * order) / (order - 1)
    assert budget.epsilon == pytest.approx(by_hand)
    assert 0.9999 * epsilon < budget.epsilon <= epsilon


def test_the_total_holds_for_the_best_of_gaussian_draws_where_one_runs_epsilon_does_not():
    """The best of a geometric number of draws has the density f′(CDF)·PDF, for the generating function f."""
    x, gamma, shift = np.linspace(-12, 12, 200_001), 1 / BUDGET.mean_runs, 1 / BUDGET.count_noise
    pair = [
        gamma * stats.norm.pdf(x - m) / (1 - (1 - gamma) * stats.norm.cdf(x - m)) ** 2 for m in (0, shift)
    ]

    def delta(epsilon):
        return max(np.trapezoid((a - math.exp(epsilon) * b).clip(min=0), x) for a, b in (pair, pair[::-1]))

    one_run = RdpAccountant().compose(dp_event.GaussianDpEvent(BUDGET.count_noise)).get_epsilon(1e-5)
    assert delta(BUDGET.epsilon) <= 1e-5 < delta(one_run)


def divergence(plan, epochs, order, shares=(1.0,)):
    """Of a whole run, by numerical integration over each layer's χ², for a row with these squared norms."""
    k, total = np.arange(order + 1), 0.0
    for epoch in range(1, epochs + 1):
        t = k * (k - 1) / (2 * plan.sigma_in(epoch) ** 2)
        exponents = 0 if plan.dimensions else t
        for p, share in zip(plan.dimensions, shares, strict=False):
            log_s = np.linspace(-30, 9, 20_001)  # of the squared sensitivity
            weights = stats.chi2.logpdf(p * np.exp(log_s), p) + log_s
            exponents += logsumexp(weights + np.outer(t * share, np.exp(log_s)), axis=1) - logsumexp(weights)
        total += plan.steps_per_epoch * logsumexp(stats.binom.logpmf(k, order, plan.q) + exponents)
    return total / (order - 1)


@pytest.mark.parametrize(
    ("changes", "tight"),
    [
        ({}, True),
        ({"batch_size": 1294}, True),
        ({"n": 10**6, "batch_size": 100}, True),
        ({"decay": 0.5}, True),
        ({"decay": 0.2, "schedule": "exponential"}, True),
        ({"dimensions": (5000,), "decay": 0.25}, True),
        ({"dimensions": (10,), "batch_size": 1294}, True),
        ({"dimensions": (10,)}, False),
        ({"dimensions": (1,)}, False),
        ({"dimensions": (400, 12)}, False),
    ],
)
def test_every_config_is_solved_to_lie_under_the_line(changes, tight):
    plan = BUDGET.solved(replace(DIGITS, **changes), 3)

    def height(of):
        rows = [(1, 0), (0.5, 0.5), (0, 1)] if len(of.dimensions) > 1 else [(1,)]
        return max(divergence(of, 3, a, row) / (BUDGET.rho * a) for a in BUDGET.orders for row in rows)

    assert height(plan) <= 1 + 1e-6
    assert not BUDGET.admits(replace(plan, sigma=plan.sigma * 0.998), 3)
    if tight:
        assert height(replace(plan, sigma=plan.sigma * 0.99)) > 1


def test_a_small_p_needs_more_noise_than_no_projection():
    plain = BUDGET.solved(DIGITS, 3)
    assert divergence(replace(plain, dimensions=(10,)), 3, BUDGET.orders[-1]) > BUDGET.rho * BUDGET.orders[-1]
    assert not BUDGET.admits(replace(plain, dimensions=(5000, 10)), 3)


def test_impossible_budgets_are_refused():
    with pytest.raises(UserError, match="uses up all of ε"):
        Budget.within(0.001, 1e-5, 40)
    with pytest.raises(UserError, match="Lower decay"):
        BUDGET.solved(replace(DIGITS, decay=10, schedule="exponential", dimensions=(5,)), 100)
