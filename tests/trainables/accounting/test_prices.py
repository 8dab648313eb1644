"""Each kind of price, against dp-accounting or a closed form."""

import math
from dataclasses import replace

import numpy as np
import pytest
from dp_accounting.pld import privacy_loss_distribution as pld
from scipy import integrate, stats

from trainables import UserError
from trainables.accounting import releases
from trainables.accounting.gaussian_filter import epsilon_of, limits
from trainables.accounting.plan import Plan
from trainables.accounting.releases import Price
from trainables.accounting.run_price import mu_of, within


def allowed(price, epsilons):
    """The curve that a price stands for."""
    mu = price.mu
    gaussian = stats.norm.cdf(mu / 2 - epsilons / mu) - np.exp(epsilons) * stats.norm.cdf(
        -mu / 2 - epsilons / mu
    )
    return price.delta + (1 - price.delta) * gaussian


@pytest.mark.parametrize(("epsilon", "delta"), [(0.1, 1e-5), (1, 1e-5), (3, 1e-8), (20, 1e-3)])
def test_the_limits_amount_to_the_budget(epsilon, delta):
    most = limits(epsilon, delta)
    grid = epsilon / 5000
    theirs = pld.from_gaussian_mechanism(1 / most.mu, value_discretization_interval=grid)
    assert most.delta == pytest.approx(delta / 5)
    assert theirs.get_epsilon_for_delta(delta - most.delta) == pytest.approx(epsilon, rel=1e-3)
    assert 0.999_999 * epsilon <= epsilon_of(most, delta) <= epsilon


def test_counts_compose_as_their_prices_say():
    paid = [(9, 0.1), (1, 0.3), (4, 0.2)]
    theirs = pld.identity(1e-3)
    for histograms, mu in paid:
        noise = releases.gaussian(histograms, mu)["noise"]
        one = pld.from_gaussian_mechanism(noise, value_discretization_interval=1e-3)
        theirs = theirs.compose(one.self_compose(histograms))  # each histogram by itself, with sensitivity 1
    total = releases.total(releases.Release("", "survey", mu, 0, {}) for _, mu in paid)
    assert epsilon_of(total, 1e-6) == pytest.approx(theirs.get_epsilon_for_delta(1e-6), rel=2e-3)


@pytest.mark.parametrize("alone", [0, 1, 3])
def test_a_threshold_fits_its_price_whichever_values_are_one_units_alone(alone):
    price = Price(0.5, 1e-3)
    mechanism = releases.thresholded(3, price)
    slips = stats.norm.sf(mechanism["threshold"], loc=1, scale=mechanism["noise"])
    theirs = pld.from_privacy_parameters(
        pld.common.DifferentialPrivacyParameters(0, 1 - (1 - slips) ** alone)
    )
    if alone < 3:
        theirs = theirs.compose(pld.from_gaussian_mechanism(mechanism["noise"]).self_compose(3 - alone))
    epsilons = np.linspace(0, 4, 41)
    assert (theirs.get_delta_for_epsilon(epsilons) <= allowed(price, epsilons) + 1e-7).all()
    assert 3 * slips > price.delta / 2  # and the threshold is not needlessly high


@pytest.mark.parametrize(
    ("batch_size", "decay", "price"),
    [(60, 0, Price(0.25, 1e-6)), (250, 0.25, Price(0.04, 1e-7)), (20, 0, Price(1.5, 2e-6))],
)
def test_a_runs_curve_lies_under_its_price_and_touches_it(batch_size, decay, price):
    plan = within(Plan(n=1000, batch_size=batch_size, sigma=1, decay=decay), 3, price)

    def curve(plan):
        whole, grid = None, price.mu / 2000
        for epoch in (1, 2, 3):
            step = pld.from_gaussian_mechanism(
                plan.sigma_in(epoch), sampling_prob=plan.q, value_discretization_interval=grid
            ).self_compose(plan.steps_per_epoch)
            whole = whole.compose(step) if whole else step
        return whole.get_delta_for_epsilon(epsilons)

    epsilons = np.linspace(0, 10 * price.mu, 400)
    assert (curve(plan) <= allowed(price, epsilons)).all()
    assert (curve(replace(plan, sigma=0.98 * plan.sigma)) > allowed(price, epsilons)).any()


def test_full_batches_cost_what_one_gaussian_does():
    assert 0.5 <= mu_of(Plan(n=10, batch_size=10, sigma=8), 16, 1e-9) < 0.502


def test_projection_is_in_the_price():
    price, p = Price(0.6, 1e-6), 5
    plan = within(Plan(n=10, batch_size=10, sigma=1, dimensions=(p,)), 1, price)
    epsilons = np.linspace(0, 6, 31)

    def curve(sigma):
        def at(square):
            return allowed(Price(math.sqrt(square / p) / sigma), epsilons) * stats.chi2.pdf(square, p)

        return integrate.quad_vec(at, 1e-9, 200, epsabs=1e-12)[0]

    assert (curve(plan.sigma) <= allowed(price, epsilons)).all()
    assert (curve(0.95 * plan.sigma) > allowed(price, epsilons)).any()
    assert plan.sigma > 1.2 / price.mu


def test_noise_that_dies_out_is_explained():
    with pytest.raises(UserError, match="Lower decay"):
        within(Plan(n=100, batch_size=10, sigma=1, decay=10, schedule="exponential"), 5, Price(1, 1e-6))
