"""The front of the `fashion` preset, with and without rehearsals, against the CPU time that it took."""

import argparse
import time
from typing import Any

import numpy as np
import torch

from search_spaces.document import Document
from search_spaces.sources import open_sweep
from search_spaces.sweep_file import SweepFile
from trainables.training.run import Run
from tuner.runners.prepare import prepare
from tuner.runners.tune.controller import Controller
from tuner.search.preference import Choices
from tuner.search.staircase import window_grid
from tuner.storage.history import History

GUESSING = 0.1


def searched(changes: dict[str, Any]) -> list[tuple[float, float]]:
    """After each real trial, the CPU seconds so far, and the mean test score of what the budgets get."""
    document = Document.of(open_sweep("fashion").values | changes | {"repeats": 0}, "fashion")
    task = prepare(document.validate(SweepFile), document)
    controller = Controller(task.manifest, History(), lambda event: event | {"time": time.time()})
    tests, seconds, curve = {}, 0.0, []
    while trial := controller.next():
        run = Run(controller.recipe(trial), task.data, torch.device("cpu"), **controller.options(trial))
        going = True
        while going:
            began = time.process_time()
            row = run.epoch()
            going = controller.report(trial, [row], run.ending)
            seconds += time.process_time() - began
            if not trial.rehearsal:
                tests[trial.number, row["epoch"]] = run.test_scores()["test_accuracy"]
        if not trial.rehearsal:
            choices = Choices.of(controller.history.searched, "accuracy")
            chosen = [
                choices.within(budget * (1 + 1e-9)) for budget in window_grid(task.manifest.sweep.window)
            ]
            curve.append((seconds, 100 * float(np.mean([tests.get(each, GUESSING) for each in chosen]))))
    return curve


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--rehearse", type=int, default=8)
    options = parser.parse_args()
    torch.set_num_threads(1)
    print("| Sweep | Real trials | CPU seconds | Front score |\n|---|---|---|---|")
    finals = []
    for name, changes in ((f"`rehearse: {options.rehearse}`", {"rehearse": options.rehearse}), ("plain", {})):
        curve = searched(changes | {"seed": options.seed})
        for count, (seconds, score) in enumerate(curve, 1):
            print(f"| {name} | {count} | {seconds:.0f} | {score:.2f} |", flush=True)
        finals.append(curve[-1][0])
    print(f"\nWith rehearsals it took {finals[0] / finals[1]:.2f} of the time. The target is 0.33.")


if __name__ == "__main__":
    main()
