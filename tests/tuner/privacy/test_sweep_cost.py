import csv
import io
import json
from dataclasses import replace

import pandas as pd
import pytest
import yaml
from dp_accounting import GaussianDpEvent, PoissonSampledDpEvent
from dp_accounting.pld import PLDAccountant

from search_spaces.space import Space
from search_spaces.sweep_file import SweepFile
from trainables.accounting.accountant import Accountant
from trainables.accounting.plan import Plan
from tuner.cli.text import outcome_text
from tuner.formatting import epsilon_text
from tuner.privacy.sweep_cost import cost_of
from tuner.results.records import Records
from tuner.storage.history import History, Row, Trial
from tuner.storage.manifest import Facts, Manifest


def trial(epochs, status="complete", repeat_of=None, p=None, retraced=(), **params):
    rows = [Row._make([epoch] + [None] * (len(Row._fields) - 1)) for epoch in range(1, epochs + 1)]
    params = {"method": "d2p", "batch_size": 250, "epsilon": 3} | params
    made = Trial(0, params, 3, repeat_of, 0.0, rows=rows, status=status, retraced=list(retraced))
    return replace(made, sigma=2.0, p=p, last_epoch=3) if rows else made


def cost(*trials, stopped="trials", **settings):
    sweep = SweepFile.model_validate({"dataset": "digits", "search": "grid"} | settings)
    facts = Facts(1000, [990, 10], ["a", "b"], "mlp", "rows", None)
    manifest = Manifest(sweep, Space.from_written({"method": ["d2p"]}), facts, {})
    return cost_of(manifest, History(dict(enumerate(trials)), stopped=stopped))


def test_every_epoch_that_ran_is_counted():
    found = cost(
        trial(3, retraced=[3, 3]),
        trial(1, "pruned"),
        trial(2, "diverged"),
        trial(1, "failed"),
        trial(1, "running"),
        trial(0, "running"),
        trial(2, repeat_of=0),
    )
    reference = PLDAccountant(value_discretization_interval=1e-3)
    for epoch, runs in ((1, 6), (2, 4), (3, 3)):
        reference.compose(PoissonSampledDpEvent(0.25, GaussianDpEvent(2 / epoch**0.25)), 4 * runs)
    assert (found.runs, found.epochs) == (6, 13)
    assert 0.9995 <= found.epsilon / reference.get_epsilon(1e-5) <= 1.01


def test_projection_is_priced_by_the_p_that_ran():
    def alone(*dimensions):
        return Accountant(Plan(n=1000, batch_size=250, sigma=2, dimensions=dimensions), 1e-5).after_epochs(2)

    whole = {"method": "dp2", "p_fraction": 0.5}
    layerwise, searched = whole | {"projection": "layerwise"}, {"model.width": 8}
    assert cost(trial(2, p=30, **whole, **searched)).epsilon == pytest.approx(alone(30), rel=2e-3)
    assert cost(trial(2, p=500, **layerwise)).epsilon == pytest.approx(alone(495, 5), rel=2e-3)
    assert cost(trial(2, p=500, **layerwise, **searched)).epsilon > alone(499, 1)


def test_the_whole_is_never_shown_as_less_than_one_run():
    run = trial(1)
    run.rows[0] = run.rows[0]._replace(epsilon=cost(run).epsilon * 1.001)
    assert cost(run).epsilon == run.rows[0].epsilon


def test_sgd_leaves_no_bound():
    found = cost(trial(3), trial(1, "diverged", method="sgd"))
    assert found.epsilon is None
    assert found.text() == "The sweep as a whole has no ε: sgd, which is not private, ran on the same rows."


@pytest.mark.parametrize(
    ("last", "settings", "ways"),
    [
        (trial(3), {}, ()),
        (trial(0, "pruned"), {"search": "random"}, ()),
        (trial(3), {"search": "pareto"}, ("search",)),
        (trial(3), {"search": "per-method", "warm_start": "old"}, ("search", "warm_start")),
        (trial(3), {"patience": 5, "time_limit": 60}, ("patience", "time_limit")),
        (trial(1, "pruned"), {}, ("stopping",)),
        (trial(1, "diverged"), {}, ("stopping",)),
        (trial(3, repeat_of=0), {}, ("repeats",)),
    ],
)
def test_an_adaptive_sweep_says_so(last, settings, ways):
    found = cost(trial(3), last, **settings)
    assert found.adaptive == ways
    assert ("not a proven guarantee" in found.text()) == bool(ways)
    assert ("earlier sweep" in found.text()) == ("warm_start" in ways)


@pytest.mark.parametrize(("first_ending", "extended"), [("interrupted", False), ("trials", True)])
def test_trials_added_after_the_end_make_a_grid_adaptive(simulation, first_ending, extended):
    settings = {"search": "grid", "space": {"method": "dpsgd", "lr": [0.1, 0.2, 0.3]}, "epochs": 1}
    first = simulation(**settings, epsilon=3, trials=2)
    first.run()
    first.controller.record({"event": "stop", "reason": first_ending})
    assert cost_of(first.manifest, first.history).adaptive == ()
    second = simulation(**settings, epsilon=3, trials=3, history=first.history)
    assert len(second.run()) == 3
    assert cost_of(second.manifest, second.history).adaptive == ("extension",) * extended


def test_an_epoch_that_came_out_differently_is_a_condition():
    assert "may have shared" in cost(trial(3, retraced=[2])).text()
    assert "may have shared" not in cost(trial(3)).text()


def test_the_seed_is_a_condition_and_is_never_shown():
    seed = 81723498172349871234
    assert "there is no guarantee" in cost(trial(1), seed=1234).text()
    secret = cost(trial(1), seed=seed, stopped=None)
    assert "stays secret" in secret.text()
    assert "so far" in secret.headline
    assert str(seed) not in json.dumps(secret.described())


def test_a_real_sweep_shows_one_figure_everywhere(call, finished):
    records, runs = Records(finished.folder), pd.concat([finished.results, finished.repeats])
    total = records.cost.epsilon
    nominal = PLDAccountant(value_discretization_interval=1e-2)
    sigmas = runs["sigma"] / runs["epoch"] ** runs["decay"].fillna(0)
    for (size, sigma), epochs in runs.groupby(["batch_size", sigmas]).size().items():
        nominal.compose(PoissonSampledDpEvent(size / 1294, GaussianDpEvent(sigma)), epochs * -(-1294 // size))
    assert 0.999 <= total / nominal.get_epsilon(1e-5) <= 1.15
    assert records.cost.epochs == len(runs)

    rows = json.loads(call("front", finished.folder, "--json"))
    lines = list(csv.DictReader(io.StringIO(call("front", finished.folder, "--csv"))))
    assert {float(row["composed_epsilon"]) for row in rows + lines} == {total}
    assert all("not a proven guarantee" in row["composed_note"] for row in rows + lines)
    page = (finished.folder / "dashboard.html").read_text(encoding="utf-8")
    shown = f"= {epsilon_text(total)} at"
    assert all(
        shown in text for text in (call("front", finished.folder), outcome_text(records, "d2p2"), page)
    )
    assert total <= yaml.safe_load(finished.export(8))["expect"]["tuning"]["epsilon"] <= total * 1.001
