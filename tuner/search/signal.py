"""The scores that the search steers and prunes by, with as little luck in them as can be managed."""

from dataclasses import dataclass

from trainables.problems.metrics import METRICS
from tuner.storage.history import Row, Trial


@dataclass(frozen=True)
class Signal:
    """Reads a trial's epochs. More is better. Unless `smoothed`, it takes each score as it is."""

    metric: str
    smoothed: bool

    def curve(self, trial: Trial) -> list[float]:
        return [score for row in trial.rows if (score := self._fine(row)) is not None]

    def steady(self, trial: Trial, row: Row) -> float | None:
        """The mean of an epoch's score and the one before, as far as sampling error can explain their gap."""
        score, error = self._fine(row), self.error(row)
        before = self._fine(trial.rows[row.epoch - 2]) if 1 < row.epoch <= len(trial.rows) else None
        if score is None or before is None:
            return score
        return score + min(max((before - score) / 2, -error), error)

    def error(self, row: Row) -> float:
        return (row.standard_error or 0.0) if self.smoothed else 0.0

    def _fine(self, row: Row) -> float | None:
        if self.smoothed and row.smooth_score is not None:
            return METRICS[self.metric].sign * row.smooth_score
        return row.score(self.metric)
