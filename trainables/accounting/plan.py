"""The one description of a run's sampling and noise, which both the trainer and the accountant read."""

import math
from collections.abc import Callable
from dataclasses import dataclass

# The factor on σ in epoch e = 1, 2, …. None depends on the run's length, so the first k epochs of a run
# are the run of k epochs.
SCHEDULES: dict[str, Callable[[int, float], float]] = {
    "power": lambda epoch, decay: epoch**-decay,
    "exponential": lambda epoch, decay: math.exp(-decay * (epoch - 1)),
}


@dataclass(frozen=True, kw_only=True)
class Plan:
    n: int
    batch_size: int
    sigma: float
    decay: float = 0.0
    schedule: str = "power"
    # p for each block of parameters that is projected by a matrix of its own; empty without projection.
    dimensions: tuple[int, ...] = ()

    @property
    def q(self) -> float:
        """The probability that a step takes a given row."""
        return self.batch_size / self.n

    @property
    def steps_per_epoch(self) -> int:
        return -(-self.n // self.batch_size)

    def sigma_in(self, epoch: int) -> float:
        return self.sigma * SCHEDULES[self.schedule](epoch, self.decay)
