"""For `patience`: how long the front has stood still."""

import numpy as np

from tuner.search.staircase import Staircase, window_grid
from tuner.storage.history import History
from tuner.storage.manifest import Manifest

# A rise in the front's mean score that counts as progress, in `Manifest.score_unit`.
_PROGRESS = 5e-4


class Patience:
    """Counts the trials that have ended since the front last rose."""

    def __init__(self, manifest: Manifest, history: History) -> None:
        self._grid = window_grid(manifest.sweep.window)
        self._unit = manifest.score_unit
        self._best = np.full(len(self._grid), -1e9 * self._unit)
        self.trials = 0
        front = Staircase()
        ended = [trial for trial in history.proposed if trial.ended] if manifest.sweep.patience else []
        for trial in sorted(ended, key=lambda trial: trial.ended or 0):
            front.add_trial(trial, manifest.sweep.metric)
            self.update(front)

    def update(self, front: Staircase) -> None:
        now = front.at(self._grid, -1e9 * self._unit)
        self.trials += 1
        if (now - self._best).mean() > _PROGRESS * self._unit:
            self._best, self.trials = now, 0
