import math
import time

import numpy as np
import pytest

from search_spaces.document import Document
from search_spaces.space import Space
from search_spaces.sweep_file import SweepFile
from trainables.accounting.accountant import accountant
from tuner.runners.tune.controller import Controller
from tuner.storage.history import History
from tuner.storage.manifest import Facts, Manifest


class Simulation:
    """A controller whose scores come from a formula, so that a test knows where the best configs are."""

    def __init__(self, score=None, workers=1, history=None, baseline=None, **sweep):
        document = Document.of({"dataset": "digits", "repeats": 0, "epochs": 8, **sweep}, "sweep")
        sweep = document.validate(SweepFile)
        facts = Facts(5000, [1000], ["a", "b"], "linear", "rows", None, baseline=baseline)
        self.manifest = Manifest(sweep, Space.of(sweep, document, facts.n, facts.d), facts, {})
        self.history, self.events, self.score = history or History(), [], score or self.peaked
        self.workers, self.rng = workers, np.random.default_rng(0)
        self.history.apply(self.write({"event": "start", "setup_seconds": 0}))
        self.controller = Controller(self.manifest, self.history, self.write, workers)

    def write(self, event):
        self.events.append(event | {"time": time.time()})
        return self.events[-1]

    def peaked(self, params, epoch, epsilon):
        """Rises with ε and with training, and peaks at γ = 0.02, far from where the search starts."""
        best = 0.9 - 0.1 / math.sqrt(epsilon or 100) - 0.03 * abs(math.log(params.get("gamma", 0.02) / 0.02))
        return best - 0.2 / epoch + 0.002 * self.rng.normal()

    def rows(self, trial):
        recipe, epochs = self.controller.recipe(trial), range(1, trial.epochs + 1)
        if not recipe.private:
            return None, [None for _ in epochs]
        if recipe.sigma is None:
            return 1.0, [recipe.epsilon * math.sqrt(epoch / trial.epochs) for epoch in epochs]
        spent = [accountant(recipe.plan(5000, [1000]), 1e-5).after_epochs(epoch) for epoch in epochs]
        return recipe.sigma, [e for e in spent if e <= (self.manifest.sweep.max_epsilon or math.inf)]

    def run(self, most_reports=math.inf):
        running = []
        while most_reports > 0:
            while len(running) < self.workers and (trial := self.controller.next()):
                running.append((trial, *self.rows(trial)))
            if not running:
                break
            trial, sigma, spent = entry = running.pop(0)
            epoch = len(trial.rows) + 1
            score = self.score(trial.params, epoch, spent[epoch - 1])
            row = {
                "epoch": epoch,
                "epsilon": spent[epoch - 1],
                "val_accuracy": score,
                "val_loss": 1 - score,
                "seconds": 1.0,
            }
            if baseline := self.manifest.facts.baseline:
                row["val_rmse"] = (1 - score) * baseline
            row |= {"sigma": sigma, "p": None, "last_epoch": len(spent), "last_epsilon": spent[-1]}
            if self.controller.report(trial, [row], "complete" if epoch == len(spent) else None):
                running.append(entry)
            most_reports -= 1
        return self.history.searched


@pytest.fixture
def simulation():
    return Simulation


@pytest.fixture(scope="session")
def small_sweep():
    return {
        "dataset": "digits",
        "epochs": 3,
        "trials": 6,
        "repeats": 2,
        "epsilon": [1, 8],
        "space": {"B": [256, 512]},
    }


@pytest.fixture(scope="session")
def finished(small_sweep, sweep_without_ray, tmp_path_factory):
    """A real sweep, for tests that only read it."""
    return sweep_without_ray(small_sweep, tmp_path_factory.mktemp("finished") / "my sweep")
