"""Whether the searcher keeps up with many workers: python benchmarks/scale_search.py

The controller, search, pruning, ledger and progress display are the real ones. Workers are simulated: their
scores come from a formula, and their epochs take time on a virtual clock. The driver does one thing at a
time, and the CPU time that it takes is added to that clock while the worker waits for its answer.
"""

import argparse
import gc
import heapq
import math
import os
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stderr
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path
from types import FunctionType, ModuleType
from typing import Any
from unittest.mock import patch

import numpy as np
from threadpoolctl import threadpool_limits

from search_spaces.document import Document
from search_spaces.space import Params, Space
from search_spaces.sweep_file import SweepFile
from trainables.accounting.estimates import estimate_sigma
from trainables.accounting.plan import Plan
from trainables.config.run import noise_decay
from tuner.console import Progress
from tuner.runners.tune.controller import Controller
from tuner.runners.tune.monitor import Monitor
from tuner.storage.history import History, Trial
from tuner.storage.ledger import Writer
from tuner.storage.manifest import Facts, Manifest

EPOCHS, TRIAL_SECONDS = 10, 60.0
FACTS = Facts(55_000, [33_194], list("0123456789"), "cnn", "rows", None)
PARTS = 10
NEAR = 1.05


@dataclass(frozen=True)
class Mark:
    """Totals so far, at the moment that a trial starts."""

    trials: int
    now: float
    driver: float
    training: float
    searcher_bytes: int
    near_duplicates: float


class Simulation:
    def __init__(self, controller: Controller, progress: Progress) -> None:
        self.controller, self.monitor = controller, Monitor(controller, progress)
        self.now = self.driver = self.booked = 0.0
        self.epoch_ends: list[tuple[float, int, float]] = []  # (when, trial, seconds), as a heap
        self.rng = np.random.default_rng(0)
        self.marks = [self.mark()]

    def run(self) -> None:
        self.fill()
        while self.epoch_ends:
            when, number, seconds = heapq.heappop(self.epoch_ends)
            self.now = max(self.now, when)
            trial = self.controller.running[number]
            row = result(trial, seconds, self.rng)
            with self.charged():
                going = self.controller.report(
                    trial, [row], "complete" if row["epoch"] == trial.epochs else None
                )
                self.monitor.update()
            if going:
                self.train(trial)
            else:
                self.fill()

    def fill(self) -> None:
        controller = self.controller
        while len(controller.running) < controller.workers:
            with self.charged():
                if (trial := controller.next()) is None:
                    return
                controller.recipe(trial).model_dump_json(exclude_defaults=True)
                controller.options(trial)
                self.monitor.update()
            self.train(trial)
            if trial.repeat_of is None and (trial.number + 1) % (controller.manifest.trials // PARTS) == 0:
                self.marks.append(self.mark())

    def train(self, trial: Trial) -> None:
        seconds = TRIAL_SECONDS / EPOCHS * self.rng.uniform(0.8, 1.2)
        self.booked += seconds
        heapq.heappush(self.epoch_ends, (self.now + seconds, trial.number, seconds))

    @contextmanager
    def charged(self) -> Iterator[None]:
        start = time.process_time()
        yield
        spent = time.process_time() - start
        self.now += spent
        self.driver += spent

    def mark(self) -> Mark:
        controller = self.controller
        ahead = sum(max(0.0, when - self.now) for when, _, _ in self.epoch_ends)
        shared = reachable(controller.history, controller.manifest)
        own = sum(size for key, size in reachable(controller._search).items() if key not in shared)
        alike = near_duplicates([trial.params for trial in controller.running.values()])
        return Mark(len(controller.history.trials), self.now, self.driver, self.booked - ahead, own, alike)


def result(trial: Trial, seconds: float, rng: np.random.Generator) -> dict[str, Any]:
    """Accuracy rises with ε and with training, and has one best B, γ and step size. Scores are noisy."""
    params, epoch = trial.params, len(trial.rows) + 1
    decay = noise_decay(params["method"], "power", None)
    plan = Plan(n=FACTS.n, batch_size=params["batch_size"], sigma=1, decay=decay)
    sigma = params.get("sigma") or estimate_sigma(plan, EPOCHS, params["epsilon"], 1e-5)
    target = params.get("epsilon", 1.0)
    step = params["lr"] * sigma * math.sqrt(plan.steps_per_epoch) / plan.batch_size
    misses = np.log([step / 0.01, plan.batch_size / 3000, params["gamma"] / 0.1, params.get("p_fraction", 1)])
    best = 0.9 - 0.05 / math.sqrt(target) - misses**2 @ [0.03, 0.01, 0.001, 0.003]
    score = max(0.1, best - 0.2 / epoch) + 0.003 * rng.normal()
    epsilon = target * math.sqrt(epoch / EPOCHS)
    scores = {f"val_{metric}": score for metric in ("accuracy", "balanced_accuracy", "auc")}
    return scores | {
        "epoch": epoch,
        "epsilon": epsilon,
        "epsilon_nominal": epsilon,
        "sigma": sigma,
        "p": None,
        "val_loss": 1 - score,
        "train_loss": 1 - score,
        "seconds": seconds,
        "last_epoch": EPOCHS,
        "last_epsilon": target,
    }


def near_duplicates(points: list[Params]) -> float:
    """The share of points that have the method of an earlier one, and every other setting within 5%."""
    if not points:
        return 0.0
    names = ("epsilon", "batch_size", "lr", "gamma", "p_fraction")
    logs = np.log([[params.get(name, 1) for name in names] for params in points])
    methods = np.array([params["method"] for params in points])
    alike = (np.abs(logs[:, None] - logs).max(axis=2) <= math.log(NEAR)) & (methods[:, None] == methods)
    return float(np.tril(alike, -1).any(axis=1).mean())


def reachable(*roots: object) -> dict[int, int]:
    """The size in bytes of each object that these hold, by its id."""
    sizes, waiting = {}, list(roots)
    while waiting:
        held = waiting.pop()
        if id(held) not in sizes and not isinstance(held, type | ModuleType | FunctionType):
            sizes[id(held)] = sys.getsizeof(held)
            waiting += gc.get_referents(held)
    return sizes


def simulate(workers: int, trials: int, *, terminal: bool = False, seed: int = 0) -> Simulation:
    settings = {"dataset": "fashion-mnist", "epochs": EPOCHS, "trials": trials, "repeats": 0, "seed": seed}
    document = Document.of(settings, "sweep")
    sweep = document.validate(SweepFile)
    manifest = Manifest(sweep, Space.of(sweep, document, FACTS.n, FACTS.d), FACTS, {})
    with (
        tempfile.TemporaryDirectory() as folder,
        open(os.devnull, "w", encoding="utf-8") as nowhere,
        redirect_stderr(nowhere),
        patch.dict(os.environ, TTY_COMPATIBLE=str(int(terminal))),
        threadpool_limits(1),
    ):
        writer, progress = Writer(Path(folder), 0), Progress()
        simulation = Simulation(Controller(manifest, History(), writer.append, workers), progress)
        with patch.object(time, "time", lambda: simulation.now), progress.panel():
            simulation.run()
        writer.close()
    return simulation


def report(simulation: Simulation) -> None:
    controller, marks = simulation.controller, simulation.marks
    print("| Trials | Workers busy | Driver, ms a trial | Searcher's memory | Near-duplicates running |")
    print("|---|---|---|---|---|")
    costs = []
    for a, b in pairwise(marks):
        busy = (b.training - a.training) / (b.now - a.now) / controller.workers
        costs.append((b.driver - a.driver) / (b.trials - a.trials))
        print(
            f"| {a.trials + 1:,} to {b.trials:,} | {busy:.1%} | {1000 * costs[-1]:.1f} "
            f"| {b.searcher_bytes / 1e6:.2f} MB | {b.near_duplicates:.1%} |"
        )
    trials, last = controller.history.searched, marks[-1]
    pruned = sum(trial.status == "pruned" for trial in trials) / len(trials)
    length, rate = simulation.booked / len(trials), 1 / max(costs[PARTS // 2 :])
    print(
        f"\nWorkers were busy {last.training / last.now / controller.workers:.1%} of the time until the last "
        f"trial started. {pruned:.0%} of trials were pruned, and the mean one took {length:.0f} s.\n"
        f"The driver's limit is {rate:.0f} trials a second: {rate * TRIAL_SECONDS:,.0f} workers at a minute "
        f"a trial, or {rate * length:,.0f} with this much pruning."
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--workers", type=int, default=256)
    parser.add_argument("--trials", type=int, default=10_000)
    parser.add_argument("--terminal", action="store_true", help="show progress as in a terminal, not a log")
    arguments = parser.parse_args()
    report(simulate(arguments.workers, arguments.trials, terminal=arguments.terminal))
