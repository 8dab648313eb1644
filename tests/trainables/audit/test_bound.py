import math

import numpy as np
import pytest
from scipy.optimize import linprog
from scipy.special import expit, logit
from scipy.stats import binomtest

from trainables.audit.bound import Guesses, guess, reach


def test_the_bound_is_that_of_steinke_nasr_and_jagielski_or_tighter():
    """They get 0.702 from 75 right of 100; with δ = 1e-4, 0.699, and 0.673 if there were 1000 canaries."""
    pure = Guesses(100, 100, 75).epsilon(0)
    assert pure == pytest.approx(0.702, abs=5e-4)
    assert 0.699 < Guesses(100, 100, 75).epsilon(1e-4) < pure
    assert 0.673 < Guesses(1000, 100, 75).epsilon(1e-4) < Guesses(100, 100, 75).epsilon(1e-4)


@pytest.mark.parametrize(("made", "right"), [(10, 10), (1510, 1439), (60_000, 59_990), (10**6, 510_000)])
def test_without_delta_it_is_the_exact_binomial_interval(made, right):
    least = binomtest(right, made, alternative="greater").proportion_ci(0.95).low
    assert Guesses(made, made, right).epsilon(0) == pytest.approx(logit(least), abs=1e-4)


@pytest.mark.parametrize(("made", "right"), [(0, 0), (100, 0), (100, 50), (100, 55)])
def test_guesses_no_better_than_chance_show_nothing(made, right):
    assert Guesses(100, made, right).epsilon(1e-5) == 0


@pytest.mark.parametrize(
    ("canaries", "made", "right", "epsilon", "delta"),
    [(20, 20, 20, 0, 0.03), (30, 30, 27, 1, 0.01), (500, 25, 21, 0.5, 1e-3), (100, 40, 40, 2.5, 1e-3)],
)
def test_the_p_value_is_the_worst_case_that_a_linear_program_finds(canaries, made, right, epsilon, delta):
    """Over the chances p of each count of right guesses, and the part s of m·δ that each count uses."""
    counts, none = np.arange(made + 1), np.zeros(made + 1)
    flips = np.diag(counts) - math.exp(epsilon) * np.diag(made - counts[:-1], -1)
    worst = linprog(
        -np.concatenate([counts >= right, none]),
        A_ub=np.block([[flips, -np.eye(made + 1)], [none, none + 1]]),
        b_ub=[*none, canaries * delta],
        A_eq=[[*none + 1, *none]],
        b_eq=[1],
    )
    assert Guesses(canaries, made, right).p_value(epsilon, delta) == pytest.approx(-worst.fun, rel=1e-4)


def randomised_response(rng, inside, epsilon):
    return inside ^ (rng.random(len(inside)) > expit(epsilon))


@pytest.mark.long
def test_false_alarms_are_rare_at_the_very_limit_of_privacy():
    """These mechanisms use all of ε and δ, and the attacks are many and alike, to tempt the selection."""
    rng, epsilon, delta, bounds = np.random.default_rng(0), 1.0, 1e-3, []
    for _ in range(400):
        inside = rng.random(900) < 0.5
        # One draw for all canaries, so that they are not independent.
        told = inside if rng.random() < delta else randomised_response(rng, inside, epsilon)
        attacks = {name: told + 0.5 * rng.random(900) for name in "abc"}
        bounds.append(guess(attacks, inside)[1].epsilon(delta))
    assert 0.005 < np.mean(np.array(bounds) > epsilon) <= 0.05
    assert np.median(bounds) > 0.7


def test_the_attack_and_the_side_that_leak_are_chosen():
    rng = np.random.default_rng(0)
    inside = rng.random(6000) < 0.5
    exposed = inside & (rng.random(6000) < 0.2)
    name, guesses = guess({"blind": rng.random(6000), "sharp": exposed + rng.random(6000)}, inside)
    assert (name, guesses.canaries) == ("sharp", 4000)
    assert 250 < guesses.made == guesses.right


def test_a_perfect_attack_gets_to_the_reach():
    inside = np.arange(6000) % 2 == 0
    assert guess({"all": inside * 1.0}, inside)[1].epsilon(1e-5) == reach(6000, 1e-5) > 7
