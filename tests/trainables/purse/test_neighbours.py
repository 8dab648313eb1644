"""Each kind of release, taken many times on two tables that differ in one unit.

The distance between the two sets of answers, in standard deviations, estimates μ. Each test is run again
with half the noise, and must then find more than was paid for.
"""

import math
from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy import stats

from trainables.accounting import releases
from trainables.accounting.plan import Plan
from trainables.accounting.releases import Price, Release
from trainables.accounting.run_price import within
from trainables.config.recipe import Recipe
from trainables.problems.classification import Classification
from trainables.problems.metrics import METRICS, metrics_of
from trainables.problems.multilabel import Multilabel
from trainables.problems.regression import Regression
from trainables.purse.purse import Locked, Overdrawn, Purse
from trainables.purse.run import Encoded, PaidRun, Receipt
from trainables.survey.findings import Findings
from trainables.training.randomness import Randomness

pytestmark = pytest.mark.usefixtures("seeded_noise")


class Book:
    def __init__(self):
        self.releases, self.void = [], 0

    def charge(self, release):
        self.releases.append(release)

    def answer(self, number, answer):
        self.releases[number] = replace(self.releases[number], answer=answer)


@pytest.fixture(params=["whole noise", "half the noise"])
def is_sound(request, monkeypatch):
    if request.param == "half the noise":
        real = Randomness.normal_like
        monkeypatch.setattr(Randomness, "normal_like", lambda self, like: real(self, like) / 2)
    return request.param == "whole noise"


@pytest.fixture(params=[None, "who"], ids=["row", "person"])
def neighbours(request, tmp_path):
    """Recipes for a table and for that with one unit more. As a person, that unit has 50 rows."""
    rows = [f"{i},0,common,{'ab'[i % 2]}" for i in range(40)]
    extra = ["odd,1,unheard-of,a"] * (50 if request.param else 1)
    recipes = []
    for name, lines in (("without", rows), ("with", rows + extra)):
        (path := tmp_path / f"{name}.csv").write_text("\n".join(["who,x,kind,label", *lines]))
        dataset = {"path": path, "label": "label", "person": request.param}
        recipes.append(Recipe(dataset=dataset, model="linear", method="dpsgd", sigma=1))
    return recipes


def exceeds(without, with_, mu):
    """Whether the answers lie further apart than μ, by three standard errors. It must see a gap at all."""
    spread, error = math.sqrt((np.var(without) + np.var(with_)) / 2), math.sqrt(2 / len(without))
    found = abs(np.mean(with_) - np.mean(without)) / spread
    assert found > 0.5 * mu
    return found > mu + 3 * error * math.hypot(1, mu / 2)


def answers(recipe, ask, times):
    rows = Locked(recipe)
    return [ask(Purse(rows, Price(10, 0.5), Book())) for _ in range(times)]


def test_counts(neighbours, is_sound):
    number = {"as": "number", "column": "x", "convention": "point", "format": None, "edges": [0.5]}
    histograms = [number, {"as": "text", "column": "kind", "among": ["unheard-of"]}]

    def ask(purse):
        numbers, kinds = purse.counts("", histograms, 0.8)
        return numbers[2] + kinds[0]

    assert exceeds(*(answers(recipe, ask, 200) for recipe in neighbours), 0.8) != is_sound


def test_common_values(neighbours, is_sound):
    def ask(purse):
        return purse.common("", [{"as": "label"}], Price(0.8, 0.01))[0]["a"]

    assert exceeds(*(answers(recipe, ask, 200) for recipe in neighbours), 0.8) != is_sound


def test_one_units_value_is_named_no_more_often_than_its_delta(neighbours):
    def ask(purse):
        return "unheard-of" in purse.common("", [{"as": "text", "column": "kind"}], Price(0.1, 0.1))[0]

    named = sum(answers(neighbours[1], ask, 400))
    assert 15 < named <= stats.binom.isf(1e-3, 400, 0.1)


def test_counting_each_id_once_leaves_a_row_at_most_1_in_one_count(tmp_path, monkeypatch):
    monkeypatch.setattr("trainables.purse.purse._normal", np.zeros)
    monkeypatch.setattr(releases, "thresholded", lambda *_: {"noise": 0, "threshold": 0})
    rng = np.random.default_rng(0)
    choices = (["p", "q", "r", "s", ""], ["a@example.org", "b@example.org", "no"], ["u", " u", "v", "w"])
    rows = [[str(rng.choice(each)) for each in choices] for _ in range(25)]

    def counts(rows):
        lines = ["patient_id,email,kind,label", *(",".join([*row, "a"]) for row in rows)]
        (tmp_path / "t.csv").write_text("\n".join(lines))
        recipe = Recipe(dataset={"path": tmp_path / "t.csv", "label": "label"}, method="dpsgd", sigma=1)
        reading = {"as": "text", "column": "kind", "once_each": True}
        return answers(recipe, lambda purse: purse.common("", [reading], Price(1, 0.01))[0], 1)[0]

    def people(kind, position, nobody):
        ids = [row[position] for row in rows if row[2].strip() == kind]
        return len(set(ids) - {nobody}) + ids.count(nobody)

    whole = counts(rows)
    assert whole == {kind: min(people(kind, 0, ""), people(kind, 1, "no")) for kind in "uvw"}
    for row in range(len(rows)):
        less = counts(rows[:row] + rows[row + 1 :])
        assert sum(abs(count - less.get(kind, 0)) for kind, count in whole.items()) <= 1


def runs(recipe, mu, times, held_out=0.0):
    """Full-batch runs of one step, in which the odd unit alone moves the weights of x."""
    x = {"type": "number", "name": "x", "mean": 0, "std": 1e-3, "low": 0, "high": 1, "fill": 0, "flag": False}
    findings = Findings(
        40, ["a", "b"], [0.5, 0.5], {"kind": "table", "columns": [x], "forgiving": True}, [], []
    )
    plan = within(Plan(n=40, batch_size=40, sigma=1), 1, Price(mu, 1e-6))
    recipe = recipe.model_copy(update={"sigma": plan.sigma, "batch_size": 40, "epochs": 1})
    training = Release("", "model", mu, 1e-6, releases.training("dpsgd", plan, 1, held_out, mu))
    score = None if held_out else Release("", "score", mu, 0, releases.gaussian(1, mu))
    rows = Encoded(Locked(recipe), recipe, findings, torch.device("cpu"))
    run = PaidRun(Receipt(recipe, findings, training, score), rows)
    start = run.trainer.state_dict()
    for _ in range(times):
        run.restore(start, run.rows)
        run.epoch()
        yield run


def test_training(neighbours, is_sound):
    def moved(run):
        weight = run._model[1].weight
        return float((weight[0] - weight[1]).detach())

    assert (
        exceeds(*([moved(run) for run in runs(recipe, 1.2, 100)] for recipe in neighbours), 1.2) != is_sound
    )


@pytest.mark.parametrize("held_out", [0.0, 1.0])
def test_a_score(neighbours, is_sound, held_out):
    def right(recipe):
        (run,) = runs(recipe, 0.8, 1, held_out)
        with run.trainer._changing_model(), torch.no_grad():
            run._model[1].weight.zero_()
            run._model[1].bias.copy_(torch.tensor([1, 0]))
        return [run.counts()[0] for _ in range(200)]

    assert exceeds(*map(right, neighbours), 0.8) != is_sound


def test_no_unit_both_trains_and_is_scored_for_free(neighbours):
    (run,) = runs(neighbours[1], 1, 1, held_out=0.5)
    train = run._train.rows if neighbours[1].dataset.person else run._train
    trained, scored = ({min(int(row), 40) for row in rows.positions} for rows in (train, run._scored))
    assert len(trained) > 10 < len(scored) == len(run._scored)
    assert not trained & scored


PROBLEMS = {
    "2 classes": Classification(tuple("ab"), scorer=lambda outputs, _: outputs.sum()),
    "5 classes": Classification(tuple("abcde")),
    "threshold": Classification(tuple("ab"), threshold=0.1),
    "labels": Multilabel(tuple("abc")),
    "number": Regression(),
}


@pytest.mark.parametrize(
    ("name", "metric"),
    [
        (name, m)
        for name, each in PROBLEMS.items()
        for m in metrics_of(each.kind, has_scorer=bool(each.scorer))
    ],
)
def test_a_row_moves_a_tally_by_at_most_one(name, metric):
    torch.manual_seed(0)
    problem, count = PROBLEMS[name], METRICS[metric].tally.count
    logits, targets = 3 * torch.randn(60, problem.n_outputs), problem.made_up_targets(60)
    logits[:4, 0] = torch.tensor([math.nan, math.inf, -math.inf, 1e38])
    if problem.kind == "regression":
        targets[2:6] = 1e30
    rows = problem.predictions(logits, targets)
    whole = count(rows).double()
    moves = [(whole - count(rows.subset(torch.arange(60) != row))).norm() for row in range(60)]
    assert 0.7 < max(moves) <= 1 + 1e-9


def test_the_purse_charges_first_and_never_overdraws(neighbours):
    book, rows = Book(), Locked(neighbours[0])
    purse, size = Purse(rows, Price(1, 1e-6), book), [{"as": "line", "among": ["read"]}]
    texts, seen = rows._source.texts, []
    rows._source.texts = lambda reading: seen.append(len(book.releases)) or texts(reading)
    first = purse.counts("n", size, 0.8)
    assert purse.counts("n", size, 0.8) == first  # asked again after an interruption
    with pytest.raises(Overdrawn):
        purse.counts("n again", size, 0.61)
    with pytest.raises(Overdrawn):
        purse.common("labels", [{"as": "label"}], Price(0.1, 2e-6))
    assert seen == [1]
    assert purse.left.mu == pytest.approx(0.6)
