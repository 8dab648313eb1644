import math
from dataclasses import replace

import numpy as np
import pytest
from dp_accounting import GaussianDpEvent, PoissonSampledDpEvent
from dp_accounting.pld import PLDAccountant
from dp_accounting.rdp import RdpAccountant
from scipy import optimize, stats

from trainables.accounting.accountant import Accountant
from trainables.accounting.composition import Span, composed, renyi_epsilon
from trainables.accounting.plan import Plan


def by_reference(accountant, spans):
    for plan, epochs, _ in spans:
        for epoch in epochs:
            step = PoissonSampledDpEvent(plan.q, GaussianDpEvent(plan.sigma_in(epoch)))
            accountant.compose(step, plan.steps_per_epoch)
    return accountant.get_epsilon(1e-5)


MIXED = [
    Span(Plan(n=2000, batch_size=100, sigma=1.5, decay=0.25), range(1, 4)),
    Span(Plan(n=2000, batch_size=100, sigma=1.5, decay=0.25), range(3, 4)),
    Span(Plan(n=2000, batch_size=700, sigma=3, decay=0.1, schedule="exponential"), range(1, 3)),
    Span(Plan(n=2000, batch_size=2000, sigma=6), range(1, 3)),
]


def test_a_few_runs_cost_what_dp_accounting_says():
    theirs = by_reference(PLDAccountant(value_discretization_interval=1e-3), MIXED)
    assert theirs * 0.9995 <= composed(MIXED, 1e-5).epsilon <= theirs * 1.01
    assert theirs < renyi_epsilon(MIXED, 1e-5) < theirs * 1.15


@pytest.mark.parametrize("batch_size", [20, 400, 1500, 2000])
@pytest.mark.parametrize(("sigma", "runs"), [(40, 1), (4, 1), (2, 40), (1, 40), (1.5, 10_000)])
def test_the_closed_form_is_never_below_dp_accountings_renyi_bound(batch_size, sigma, runs):
    plan = Plan(n=2000, batch_size=batch_size, sigma=sigma)
    # Its series for fractional orders can fail to converge, so those are integrated here.
    whole = RdpAccountant(range(2, 257) if sigma > 10 else range(2, 65))
    steps = 5 * runs * plan.steps_per_epoch
    whole.compose(PoissonSampledDpEvent(plan.q, GaussianDpEvent(sigma)), steps)
    least = min(whole.get_epsilon(1e-5), by_integration(plan.q, np.array([1 / sigma]), steps))
    assert least * (1 - 1e-9) <= renyi_epsilon([Span(plan, range(1, 6))] * runs, 1e-5) <= least * 1.5


def by_integration(q, mus, steps):
    """The best Rényi bound at orders up to 2, for a public μ that is equally likely to be any of `mus`."""
    x = np.linspace(-12, 16, 401)
    ratio = 1 - q + q * np.exp(mus[:, None] * x - mus[:, None] ** 2 / 2)
    weights = stats.norm.pdf(x) * (x[1] - x[0])

    def at(order):
        moment = max((ratio**power @ weights).mean() for power in (order, 1 - order))
        return (steps * math.log(moment) - math.log(1e-5 * order)) / (order - 1) + math.log1p(-1 / order)

    return min(at(2), optimize.minimize_scalar(at, bounds=(1.001, 2), method="bounded").fun)


@pytest.mark.parametrize("shares", [(1, 0), (0.5, 0.5), (0, 1)])
def test_projection_is_covered_wherever_a_rows_gradient_lies(shares):
    plan, rng = Plan(n=1000, batch_size=100, sigma=1.5, dimensions=(4, 60)), np.random.default_rng(0)
    quantiles = [rng.permutation(stats.chi2.ppf((np.arange(300) + 0.5) / 300, p) / p) for p in (4, 60)]
    exact = by_integration(plan.q, np.sqrt(np.dot(shares, quantiles)) / plan.sigma, 100 * 100)
    assert exact <= renyi_epsilon([Span(plan, range(1, 11))] * 100, 1e-5) <= exact * 1.35


@pytest.mark.parametrize("p", [1, 3, 20, 5000])
def test_projected_full_batches_have_the_moments_of_a_chi_square(p):
    plan = Plan(n=10, batch_size=10, sigma=5, dimensions=(p,))
    spans = [Span(plan, range(1, 9))]
    tight = Accountant(plan, 1e-5).after_epochs(8)
    assert composed(spans, 1e-5).epsilon <= tight * 1.001
    assert tight < renyi_epsilon(spans, 1e-5) < tight * 1.3


def test_many_kinds_of_step_compose_to_the_exact_gaussian():
    def exact(spans):
        mu = math.sqrt(sum(plan.sigma_in(epoch) ** -2 for plan, epochs, _ in spans for epoch in epochs))

        def excess(e):
            return stats.norm.cdf(mu / 2 - e / mu) - math.exp(e + stats.norm.logcdf(-mu / 2 - e / mu)) - 1e-5

        return optimize.brentq(excess, 0, 500)

    plans = [Plan(n=10, batch_size=10, sigma=8 + run, decay=0.25) for run in range(40)]
    for epochs, accountant, slack in ((8, "privacy-loss distributions", 1.005), (9, "Rényi DP", 1.1)):
        spans = [Span(plan, range(1, epochs + 1)) for plan in plans]
        found = composed(spans, 1e-5)
        assert found.accountant == accountant
        assert exact(spans) <= found.epsilon <= slack * exact(spans)


def test_layers_that_are_not_known_are_taken_at_their_worst():
    plan = Plan(n=1000, batch_size=100, sigma=2, dimensions=(600,))
    unknown = composed([Span(plan, range(1, 4), layers_known=False)], 1e-5).epsilon
    assert unknown == renyi_epsilon([Span(replace(plan, dimensions=(1, 599)), range(1, 4))], 1e-5)
    assert unknown > 1.2 * composed([Span(plan, range(1, 4))], 1e-5).epsilon


def test_nothing_costs_nothing_and_no_noise_has_no_bound():
    assert composed([], 1e-5).epsilon == 0
    assert (
        composed([*MIXED, Span(Plan(n=10, batch_size=5, sigma=0.01), range(1, 2))], 1e-5).epsilon == math.inf
    )
    faint = [Span(Plan(n=10, batch_size=5, sigma=0.03, dimensions=(1,)), range(1, 2))]
    assert 1000 < renyi_epsilon(faint, 1e-5) < math.inf
