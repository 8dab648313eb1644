"""Which rehearsed configs to train for real."""

from tuner.search.confirmation import chosen_across
from tuner.search.preference import Choices
from tuner.storage.history import History
from tuner.storage.manifest import Manifest

REAL_RUNS = 4  # at most: one for each of this many budgets across the window


def real_runs_due(manifest: Manifest, history: History, rehearsed: Choices) -> list[int]:
    """The rehearsals that some budget would get, and that have no real run yet."""
    sweep, fronts = manifest.sweep, [rehearsed]
    if sweep.search == "per-method":
        fronts = [
            Choices.of(
                (trial for trial in history.rehearsals if trial.params["method"] == method), sweep.metric
            )
            for method in manifest.space.methods
        ]
    done = {trial.rehearsed_by for trial in history.searched}
    return [
        number for front in fronts for number in chosen_across(sweep, front, REAL_RUNS) if number not in done
    ]
