"""Say what a fit's runs release, as they end."""

from trainables.problems.metrics import METRICS
from tuner.console import Progress
from tuner.formatting import score_text
from tuner.storage.history import History
from tuner.storage.manifest import Manifest


class FitMonitor:
    def __init__(self, manifest: Manifest, history: History, progress: Progress) -> None:
        self._manifest, self._history, self._progress = manifest, history, progress
        self._said = {trial.number for trial in history.trials.values() if trial.rows}

    def update(self) -> None:
        metric = self._manifest.sweep.metric
        for trial in self._history.trials.values():
            if trial.number in self._said or not (trial.rows or trial.final):
                continue
            self._said.add(trial.number)
            config = f"{trial.params['method']}, drift {trial.params['drift']:.2g}"
            if trial.final:
                self._progress.say(f"Training the model ({config}) with all that is left…")
            else:
                score = score_text(metric, getattr(trial.rows[0], f"val_{metric}"))
                self._progress.say(
                    f"{len(self._said)}/{self._manifest.trials} trials. Trial {trial.number} ({config}): "
                    f"noisy {METRICS[metric].label} {score}"
                )
