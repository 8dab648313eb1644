"""One search of one task with one seed, by us or by a peer, on the same trainer and without Ray."""

import time
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import optuna
import torch

from search_spaces.entries import Range
from search_spaces.space import Space, ends
from trainables.training.run import Run
from tuner.runners.prepare import Prepared
from tuner.runners.tune.controller import Controller
from tuner.search.candidates import suggest
from tuner.search.preference import Choices
from tuner.search.staircase import Staircase, window_grid
from tuner.storage.history import History

CPU = torch.device("cpu")


@dataclass
class Curve:
    """A front's score after each epoch: points are chosen on validation rows and scored on test rows."""

    grid: np.ndarray
    floor: float  # always answering the commonest class, which costs no privacy
    front: Staircase = field(default_factory=Staircase)
    tests: dict[tuple[int, int], float] = field(default_factory=dict)
    scores: list[float] = field(default_factory=list)

    @classmethod
    def of(cls, task: Prepared) -> "Curve":
        counts = task.data.summary["classes"].values()
        return cls(window_grid(task.manifest.sweep.window), max(counts) / sum(counts))

    def add(self, run: Run, counted: bool = True) -> None:
        row, source = run.rows[-1], (len(self.scores), 0)
        if counted and not run.diverged:
            self.front.add(row["epsilon"], row["val_accuracy"], source)
        if source in self.front.sources:
            self.tests[source] = run.test_scores()["test_accuracy"]
        chosen = [self.front.within(budget * (1 + 1e-9)) for budget in self.grid]
        tests = [self.floor if at is None else self.tests[self.front.sources[at]] for at in chosen]
        self.scores.append(float(np.mean(tests)))


def ours(task: Prepared, epochs: int) -> dict[str, Any]:
    """`scores` are of the configs that `export` would give, and `best_row` of those with the best scores."""
    curve, searching, training = Curve.of(task), 0.0, 0.0
    controller = Controller(task.manifest, History(), lambda event: event | {"time": time.time()})
    choices, tests, exported = Choices(task.manifest.sweep.metric), {}, []
    run, going = None, False
    while len(curve.scores) < epochs:
        began = time.process_time()
        if not going:
            trial = controller.next()
        asked = time.process_time()
        assert trial is not None
        if not going or run is None:
            run = Run(controller.recipe(trial), task.data, CPU, **controller.options(trial))
        row = run.epoch()
        trained = time.process_time()
        going = controller.report(trial, [row], run.ending)
        searching += asked - began + time.process_time() - trained
        training += trained - asked
        curve.add(run)
        tests[trial.number, row["epoch"]] = run.test_scores()["test_accuracy"]
        choices.scored(trial, trial.rows[-1])
        choices.ended(trial)
        chosen = [choices.within(budget * (1 + 1e-9)) for budget in curve.grid]
        exported.append(float(np.mean([tests[source] if source else curve.floor for source in chosen])))
    trials = [(t.params, t.status, len(t.rows), t.rows[-1].val_accuracy) for t in controller.history.searched]
    return {
        "scores": exported,
        "best_row": curve.scores,
        "search_share": searching / (searching + training),
        "trials": trials,
    }


def peer(task: Prepared, trials: int, sampler: optuna.samplers.BaseSampler) -> dict[str, Any]:
    """Two objectives from each trial's last epoch, over raw σ and lr, as Ray's `OptunaSearch` would do it."""
    manifest, space = task.manifest, raw_space(task)
    study = optuna.create_study(directions=["maximize", "minimize"], sampler=sampler)
    last, every = Curve.of(task), Curve.of(task)
    for number in range(trials):
        trial = study.ask()
        params = space.point(lambda name, entry, trial=trial: suggest(trial, name, entry))
        seed = 1_000_000 * (manifest.sweep.seed + 1) + number
        run = Run(manifest.recipe(params, manifest.sweep.epochs), task.data, CPU, seed=seed)
        while not run.done:
            row = run.epoch()
            last.add(run, counted=run.done)
            every.add(run)
        study.tell(trial, [row["val_accuracy"], row["epsilon"]])
    return {"scores": last.scores, "every_epoch": every.scores}


def raw_space(task: Prepared) -> Space:
    """Our space, with σ over just the range that reaches the window, and lr over three decades."""
    manifest = task.manifest
    entries, sweep, facts = dict(manifest.space.entries), manifest.sweep, manifest.facts

    def sigma(method: str, batch_size: float, epsilon: float) -> float:
        recipe = manifest.recipe(
            {"method": method, "batch_size": batch_size, "epsilon": epsilon}, sweep.epochs
        )
        return recipe.plan(facts.n, facts.layer_sizes).sigma

    smallest, largest = ends(entries["batch_size"])
    del entries["epsilon"]
    entries["sigma"] = Range(
        sigma("dpsgd", smallest, sweep.window[1]), sigma("d2p", largest, sweep.window[0]), log=True
    )
    entries["lr"] = Range(0.003, 3.0, log=True)
    return replace(manifest.space, entries=entries)
