"""Which configs to rerun with fresh seeds, since the best of many noisy scores is too good to be true."""

import math
from collections import Counter

from search_spaces.sweep_file import SweepFile
from tuner.search.preference import Choices
from tuner.search.staircase import spread_budgets
from tuner.storage.history import History
from tuner.storage.manifest import Manifest

_MOST_BUDGETS = 5
_TRIALS_PER_BUDGET = 8
# People ask for these most, so each takes the place of a budget near it. Old sweeps keep their budgets.
_USUAL_BUDGETS = (1.0, 3.0)


def budget_count(trials: int) -> int:
    return min(_MOST_BUDGETS, max(3, trials // _TRIALS_PER_BUDGET))


def chosen_across(sweep: SweepFile, choices: Choices, count: int) -> dict[int, int]:
    """The trials that `count` budgets across the window get, each with the last epoch that one needs."""
    budgets = spread_budgets(sweep.window, count)
    for usual in _USUAL_BUDGETS if choices.error else ():
        nearest = min(budgets[1:-1], key=lambda budget: abs(math.log(budget / usual)), default=math.inf)
        if max(nearest / usual, usual / nearest) <= 1.5 and budgets[0] < usual < budgets[-1]:
            budgets[budgets.index(nearest)] = usual
    if sweep.max_epsilon is None:
        budgets[-1] = math.inf
    return dict(source for budget in sorted(budgets) if (source := choices.within(budget)))


def repeats_due(manifest: Manifest, history: History, choices: Choices, trials: int) -> list[tuple[int, int]]:
    """A (trial, epochs) for each run still needed to confirm the front across the window.

    A run confirms each of its epochs, so a trial that is best at several budgets is rerun once, to the last.
    Every config comes up once before any comes up again, in case time runs out.
    """
    sweep = manifest.sweep
    chosen = chosen_across(sweep, choices, budget_count(trials))
    # Only the time limit prunes a repeat, which then confirms no more than the epochs that it finished.
    reached = [(t.repeat_of or 0, len(t.rows) if t.status == "pruned" else t.epochs) for t in history.repeats]
    done = Counter(number for number, epochs in reached if epochs >= chosen.get(number, 0))
    return [
        (number, epochs)
        for turn in range(sweep.repeats)
        for number, epochs in chosen.items()
        if turn >= done[number]
    ]
