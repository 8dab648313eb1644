import math
import time
from collections import Counter

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from trainables import UserError
from trainables.accounting.accountant import Accountant, solve_sigma
from trainables.accounting.estimates import estimate_epsilon, estimate_sigma
from trainables.accounting.plan import Plan
from tuner.search.sampler import lessons
from tuner.search.staircase import Staircase, window_grid
from tuner.storage.history import History

FINITE = {
    "method": ["dpsgd", "dp2"],
    "sigma": [3, 5],
    "p": [500, 900],
    "B": 500,
    "gamma": 0.1,
    "lr": [0.1, 1],
}


def front_score(simulated):
    return simulated.controller.front.at(window_grid(simulated.manifest.sweep.window), 0.5).mean()


def epochs(trials):
    return sum(len(trial.rows) for trial in trials)


@pytest.mark.parametrize("seed", range(3))
def test_pareto_beats_random_with_fewer_epochs(simulation, seed):
    ours, random = simulation(trials=30, seed=seed), simulation(trials=30, seed=seed, search="random")
    assert epochs(ours.run()) < epochs(random.run())
    assert front_score(ours) > front_score(random)
    assert np.median([trial.params["gamma"] for trial in ours.history.searched[15:]]) < 0.1
    assert {trial.status for trial in random.history.searched} == {"complete"}


def test_trials_span_the_window_and_try_every_method(simulation):
    trials = simulation(trials=20).run()
    assert {trial.params["method"] for trial in trials[:4]} == {"dpsgd", "d2p", "dp2", "d2p2"}
    targets = {trial.params["epsilon"] for trial in trials}
    assert (min(targets), max(targets)) == (0.5, 8)
    assert len(targets) >= 6


def test_the_search_follows_a_loss_downwards(simulation):
    trials = simulation(trials=30, metric="loss").run()
    assert np.median([trial.params["gamma"] for trial in trials[15:]]) < 0.1


def test_a_single_budget_gets_every_trial(simulation):
    assert {trial.params["epsilon"] for trial in simulation(trials=12, epsilon=3).run()} == {3}


def test_parallel_workers_spread_out(simulation):
    simulated = simulation(trials=40)
    simulated.run(most_reports=80)
    pending = [simulated.controller.next().params for _ in range(8)]
    assert len({repr(params) for params in pending}) == 8
    assert len({params["epsilon"] for params in pending}) >= 4


@pytest.mark.parametrize(
    ("curve", "epsilon", "survives"),
    [
        ([0.3, 0.35, 0.38, 0.39, 0.4, 0.4, 0.4, 0.4], 8, False),
        ([0.45, 0.55, 0.6, 0.62, 0.63, 0.64, 0.65, 0.65], 0.5, True),
        ([0.45, 0.55, 0.6, 0.62, 0.63, 0.64, 0.65, 0.65], 8, False),
        ([0.5, 0.5, 0.5, 0.68, 0.8, 0.88, 0.9, 0.91], 8, True),
    ],
    ids=["poor", "best at its own low ε", "the same curve at a high ε", "slow starter"],
)
def test_pruning(simulation, curve, epsilon, survives):
    simulated = simulation(
        score=lambda params, epoch, spent: 0.9 - 0.3 / epoch,
        trials=4,
        space={"epsilon": [8]},
        epsilon=[0.5, 8],
    )
    simulated.run(most_reports=24)
    trial, controller = simulated.controller.next(), simulated.controller
    for epoch, score in enumerate(curve, 1):
        row = {"epoch": epoch, "epsilon": epsilon * math.sqrt(epoch / 8), "val_accuracy": score, "seconds": 1}
        row |= {"sigma": 1, "p": None, "last_epoch": 8, "last_epsilon": epsilon}
        if not controller.report(trial, [row], "complete" if epoch == 8 else None):
            break
    assert trial.status == ("complete" if survives else "pruned")


def test_per_method_shares_trials_equally(simulation):
    trials = simulation(
        trials=15, search="per-method", workers=3, space={"method": ["sgd", "dpsgd", "d2p2"]}
    ).run()
    assert Counter(trial.params["method"] for trial in trials) == {"sgd": 5, "dpsgd": 5, "d2p2": 5}


def test_pareto_spends_little_on_the_ceiling(simulation):
    trials = simulation(trials=18, space={"method": ["sgd", "dpsgd"]}).run()
    assert Counter(trial.params["method"] for trial in trials) == {"sgd": 2, "dpsgd": 16}


@pytest.mark.parametrize("search", ["pareto", "per-method", "grid", "random"])
def test_a_finite_space_is_tried_once_and_ends(simulation, search):
    trials = simulation(trials=100, search=search, workers=3, epochs=2, space=FINITE).run()
    assert len(trials) == len({repr(sorted(trial.params.items())) for trial in trials}) == 4 + 8


@pytest.mark.parametrize("search", ["pareto", "grid"])
def test_configs_past_the_window_are_rejected_untrained(simulation, search):
    simulated = simulation(
        search=search, epsilon=[0.1, 1], space=FINITE | {"method": "dpsgd", "sigma": [0.5, 4]}
    )
    assert [trial.params["sigma"] for trial in simulated.run()] == [4, 4]
    assert [params["sigma"] for params in simulated.history.rejected] == [0.5, 0.5]


def test_a_sigma_range_is_aimed_at_the_window(simulation):
    space = {"method": "dpsgd", "sigma": {"low": 0.1, "high": 1000, "log": True}}
    ends = [trial.last_epsilon for trial in simulation(trials=12, epsilon=[1, 4], space=space).run()]
    assert 0.7 < min(ends) < 1.5
    assert 3 < max(ends) <= 4


def test_a_given_sigma_with_no_window_is_searched_from_end_to_end(simulation):
    space = {"method": "dpsgd", "B": 100, "sigma": [0.5, 1, 2, 4, 8, 16]}
    tried = {trial.params["sigma"] for trial in simulation(trials=14, epochs=2, space=space).run()}
    assert {0.5, 16} < tried


def test_a_space_with_nothing_affordable_is_given_up(simulation):
    simulated = simulation(epsilon=0.01, space={"method": "dpsgd", "sigma": 5, "lr": 0.1, "gamma": 0.01})
    assert simulated.run() == []
    assert len(simulated.history.rejected) == 300 < simulated.manifest.space.size()


def test_a_repeat_that_was_cut_short_is_run_again(simulation):
    simulated = simulation(trials=1, repeats=1, epsilon=3)
    simulated.run(most_reports=9)
    assert simulated.controller.repeats_due() == []
    simulated.controller.report(simulated.history.repeats[0], [], "pruned")
    assert simulated.controller.repeats_due() == [(0, 8)]


def test_patience_ends_a_front_that_has_stopped_rising(simulation):
    assert len(simulation(score=lambda *_: 0.7, patience=5, epsilon=3, space={"method": "d2p"}).run()) == 6
    simulated = simulation(score=lambda *_: 0.7, patience=5, epsilon=3)
    assert len(simulated.run()) == 4 * 3  # every method has its trials first
    assert simulated.controller.search_ended == "patience"
    assert simulation(patience=5, epsilon=3, history=simulated.history).controller.idle


def test_a_targets_units_change_neither_the_search_nor_its_patience(simulation):
    def tried(baseline):
        keys = {"dataset": "rows.py:rows", "task": "regression", "metric": "rmse", "space": {"method": "d2p"}}
        return [trial.params for trial in simulation(baseline=baseline, patience=4, seed=0, **keys).run()]

    usual = tried(1.0)
    assert len(usual) > 8
    assert tried(2.0**-17) == usual == tried(2.0**34)


def test_the_time_limit_holds_with_repeats_inside_it(simulation, monkeypatch):
    clock = [0.0]
    monkeypatch.setattr(time, "time", lambda: clock[0])

    def score(params, epoch, epsilon):
        clock[0] += 1
        return 0.9 - 0.1 / math.sqrt(epsilon) - 0.2 / epoch

    simulated = simulation(score=score, time_limit="5m", repeats=2)
    simulated.run()
    assert 250 < clock[0] <= 300
    assert set(Counter(trial.repeat_of for trial in simulated.history.repeats).values()) == {2}
    assert simulation(time_limit="5m", repeats=2, history=simulated.history).controller.idle
    assert not simulation(time_limit="6m", repeats=2, history=simulated.history).controller.idle


def test_a_search_rebuilt_from_its_events_carries_on_the_same(simulation):
    def score(params, epoch, epsilon):
        return 0.9 - 0.1 / math.sqrt(epsilon) - 0.2 / epoch - params["gamma"] / 10

    first = simulation(score=score, trials=14)
    first.run(most_reports=61)
    history = History()
    for event in first.events:
        history.apply(event)
    resumed, whole = (
        simulation(score=score, trials=14, history=history).run(),
        simulation(score=score, trials=14).run(),
    )
    assert [(t.params, t.rows, t.status) for t in resumed] == [(t.params, t.rows, t.status) for t in whole]


def test_a_warm_start_begins_where_the_last_sweep_ended(simulation):
    teacher = simulation(trials=40)
    teacher.run()
    warm = simulation(trials=6, seed=1, history=History(lessons=lessons(teacher.manifest, teacher.history)))
    cold = simulation(trials=6, seed=1)
    assert max(trial.params["gamma"] for trial in warm.run()[:4]) < 0.1
    cold.run()
    assert front_score(warm) > front_score(cold) + 0.01


@settings(derandomize=True, deadline=None)
@given(st.lists(st.tuples(st.integers(1, 8), st.integers(0, 8)), min_size=1))
def test_the_staircase_is_the_best_score_within_each_budget(points):
    front = Staircase()
    for number, (epsilon, score) in enumerate(points):
        front.add(epsilon, score, (number, 1))
    for budget in range(10):
        assert front.best(budget) == max(
            (score for epsilon, score in points if epsilon <= budget), default=-math.inf
        )
    assert [points[number] for number, _ in front.sources] == list(
        zip(front.epsilons, front.scores, strict=True)
    )
    assert all(front.smooth(front.epsilons) >= np.array(front.scores) - 1e-9)


@pytest.mark.parametrize("epsilon", [0.5, 3, 8])
@pytest.mark.parametrize(("batch_size", "decay"), [(1024, 0), (8192, 0.25)])
def test_the_quick_estimates_are_near_the_accountant(epsilon, batch_size, decay):
    plan = Plan(n=60000, batch_size=batch_size, sigma=1, decay=decay)
    sigma = solve_sigma(plan, 10, epsilon, 1e-5)
    assert estimate_sigma(plan, 10, epsilon, 1e-5) == pytest.approx(sigma, rel=0.12)
    solved = Plan(n=60000, batch_size=batch_size, sigma=sigma, decay=decay)
    assert estimate_epsilon(solved, 10, 1e-5) == pytest.approx(
        Accountant(solved, 1e-5).after_epochs(10), rel=0.25
    )


def test_a_grid_with_seeds_gives_each_point_one_before_any_gets_another(simulation):
    grid = {"search": "grid", "space": {"method": ["dpsgd", "d2p"], "lr": [0.1, 1]}}
    first = simulation(seeds=2, **grid)
    first.run(most_reports=5 * 8 + 3)
    more = simulation(history=first.history, seeds=3, **grid)
    more.controller.report(more.controller.next(), [], "pruned")
    points = [(trial.params["method"], trial.params["lr"]) for trial in more.run()]
    assert points == points[:4] * 3
    assert len(set(points)) == 4
    assert len({more.controller.options(trial)["seed"] for trial in more.history.searched}) == 12
    with pytest.raises(UserError, match="Add `search: grid`"):
        simulation(seeds=2)
