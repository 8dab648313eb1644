"""Which configs to rerun with fresh seeds, since the best of many noisy scores is too good to be true."""

import math
from collections import Counter

from tuner.search.staircase import Staircase, spread_budgets
from tuner.storage.history import History
from tuner.storage.manifest import Manifest

_MOST_BUDGETS = 5
_TRIALS_PER_BUDGET = 8


def budget_count(trials: int) -> int:
    return min(_MOST_BUDGETS, max(3, trials // _TRIALS_PER_BUDGET))


def repeats_due(manifest: Manifest, history: History, front: Staircase, trials: int) -> list[tuple[int, int]]:
    """A (trial, epochs) for each run still needed to confirm the front across the window.

    A run confirms each of its epochs, so a trial that is best at several budgets is rerun once, to the last.
    Every config comes up once before any comes up again, in case time runs out.
    """
    sweep = manifest.sweep
    budgets = spread_budgets(sweep.window, budget_count(trials))
    if sweep.max_epsilon is None:
        budgets[-1] = math.inf
    positions = sorted({position for budget in budgets if (position := front.within(budget)) is not None})
    chosen = dict(front.sources[position] for position in positions)
    # Only the time limit prunes a repeat, which then confirms no more than the epochs that it finished.
    reached = [(t.repeat_of or 0, len(t.rows) if t.status == "pruned" else t.epochs) for t in history.repeats]
    done = Counter(number for number, epochs in reached if epochs >= chosen.get(number, 0))
    return [
        (number, epochs)
        for turn in range(sweep.repeats)
        for number, epochs in chosen.items()
        if turn >= done[number]
    ]
