import math
from dataclasses import replace

import numpy as np
import pytest
from dp_accounting.pld import privacy_loss_distribution as reference
from scipy import integrate, optimize, stats

from trainables.accounting.accountant import Accountant, solve_sigma
from trainables.accounting.plan import Plan
from trainables.accounting.step_loss import sensitivities
from trainables.errors import UserError


def epsilon(n, batch_size, epochs, sigma, decay=0.0, dimensions=(), delta=1e-5):
    plan = Plan(n=n, batch_size=batch_size, sigma=sigma, decay=decay, dimensions=dimensions)
    return Accountant(plan, delta).after_epochs(epochs)


@pytest.mark.parametrize(
    ("n", "batch_size", "epochs", "sigma", "decay", "expected"),
    [
        (60000, 1024, 40, 3, 0, 1.0806),
        (73257, 1024, 40, 3, 0, 0.9670),
        (60000, 1024, 40, 3, 0.25, 2.8302),
        (73257, 1024, 40, 3, 0.25, 2.5203),
        (60000, 1024, 40, 3, 0.5, 19.817),
        (60000, 1024, 10, 3, 0.25, 0.8549),
        (60000, 256, 20, 1.1, 0, 1.3207),
        (50000, 4096, 30, 5, 0, 1.2653),
        (1437, 128, 20, 2, 0, 3.2547),
        (60000, 60000, 20, 10, 0, 1.7601),
        (60000, 1024, 10, 1, 0, 2.5299),
    ],
)
def test_matches_the_reference_table(n, batch_size, epochs, sigma, decay, expected):
    assert expected - 0.001 <= epsilon(n, batch_size, epochs, sigma, decay) <= expected * 1.01


@pytest.mark.parametrize(("sigma", "p", "low", "high"), [(3, 23235, 0.5121, 0.5134), (1, 10, 3.31, 4.62)])
def test_projection_lies_in_its_bracket(sigma, p, low, high):
    assert low <= epsilon(60000, 1024, 10, sigma, dimensions=(p,)) <= high


@pytest.mark.parametrize("seed", range(10))
def test_agrees_with_dp_accounting_on_random_plans(seed):
    rng = np.random.default_rng(seed)
    plan = Plan(
        n=20000,
        batch_size=int(10 ** rng.uniform(1.5, 4.3)),
        sigma=10 ** rng.uniform(-0.1, 0.8),
        decay=rng.choice([0, 0.25]),
        schedule=rng.choice(["power", "exponential"]),
    )
    delta, steps = 10 ** rng.uniform(-9, -3), int(rng.integers(1, 3 * plan.steps_per_epoch + 1))
    ours = Accountant(plan, delta).after_steps(steps)
    grid = min(ours / 1000, plan.q / plan.sigma / 20)
    total = reference.identity(grid)
    for epoch, start in enumerate(range(0, steps, plan.steps_per_epoch), 1):
        step = reference.from_gaussian_mechanism(
            plan.sigma_in(epoch), sampling_prob=plan.q, value_discretization_interval=grid
        )
        total = total.compose(step.self_compose(min(plan.steps_per_epoch, steps - start)))
    theirs = total.get_epsilon_for_delta(delta)
    assert theirs * 0.9995 <= ours <= theirs * 1.01


def gaussian_delta(eps, mu):
    return stats.norm.cdf(mu / 2 - eps / mu) - math.exp(eps + stats.norm.logcdf(-mu / 2 - eps / mu))


@pytest.mark.parametrize("delta", [1e-3, 1e-7, 1e-12])
@pytest.mark.parametrize(("sigma", "epochs"), [(0.1, 2), (1, 1), (30, 200), (3000, 5)])
def test_never_falls_below_the_exact_gaussian(sigma, epochs, delta):
    mu = math.sqrt(epochs) / sigma
    ours = epsilon(100, 100, epochs, sigma, delta=delta)
    assert gaussian_delta(ours, mu) <= delta
    assert ours == 0 or gaussian_delta(ours * 0.985, mu) > delta


@pytest.mark.parametrize("p", [1, 4, 50])
def test_projection_bounds_the_exact_mixture(p):
    # With full batches, k steps have squared sensitivity χ²(kp)/p, which one integral prices.
    sigma, steps = 4, 3

    def delta_at(eps):
        def integrand(x):
            return gaussian_delta(eps, math.sqrt(x / p) / sigma) * stats.chi2.pdf(x, steps * p)

        return integrate.quad(integrand, 1e-9, stats.chi2.isf(1e-16, steps * p), epsabs=1e-12, limit=200)[0]

    exact = optimize.brentq(lambda eps: delta_at(eps) - 1e-5, 0.1, 20, xtol=1e-4)
    assert exact <= epsilon(10, 10, steps, sigma, dimensions=(p,)) <= exact * 1.04


def test_layerwise_bins_dominate_any_row():
    dimensions, rng = (3, 20, 200), np.random.default_rng(0)
    tops, weights, rest = sensitivities(dimensions, 1e-12)
    assert weights.sum() + rest == pytest.approx(1, abs=1e-12)
    squares = np.stack([rng.chisquare(p, 200_000) / p for p in dimensions])
    for shares in ([1, 0, 0], [0, 0, 1], [0.3, 0.3, 0.4]):
        lengths = np.sqrt(np.array(shares) @ squares)
        for level in (1.0, 1.5, 2.0):
            assert (lengths > level).mean() <= weights[tops > level].sum()


def test_an_epoch_costs_the_same_however_long_the_run():
    plan = Plan(n=5000, batch_size=300, sigma=2, decay=0.25, dimensions=(500,))
    long = Accountant(plan, 1e-5)
    long.after_epochs(12)
    assert long.after_epochs(4) == Accountant(plan, 1e-5).after_epochs(4)


def test_every_step_costs_something():
    accountant = Accountant(Plan(n=100, batch_size=30, sigma=2, decay=0.25), 1e-5)
    spent = [accountant.after_steps(steps) for steps in range(14)]
    assert spent[0] == 0
    assert all(np.diff(spent) > 0)


def test_vanishing_noise_has_no_guarantee():
    assert epsilon(1000, 100, 1, 1e-4) == math.inf


@pytest.mark.parametrize("target", [0.01, 0.5, 8, 200])
@pytest.mark.parametrize(
    "plan",
    [
        Plan(n=60000, batch_size=256, sigma=1),
        Plan(n=1200, batch_size=1200, sigma=1, decay=0.25),
        Plan(n=1200, batch_size=100, sigma=1, decay=0.1, schedule="exponential", dimensions=(12, 300)),
    ],
)
def test_solved_sigma_spends_the_budget_and_no_more(plan, target):
    sigma = solve_sigma(plan, 5, target, 1e-5)
    assert 0.99 * target <= Accountant(replace(plan, sigma=sigma), 1e-5).after_epochs(5) <= target


def test_an_unreachable_target_says_so():
    with pytest.raises(UserError, match="No σ reaches"):
        solve_sigma(Plan(n=10**7, batch_size=100, sigma=1), 1, 1.0, 1e-12)
