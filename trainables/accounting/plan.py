"""The one description of a run's sampling and noise, which both the trainer and the accountant read."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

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


@dataclass(frozen=True, kw_only=True)
class RehearsalPlan(Plan):
    """Smaller batches than a real run's, for as many steps as it takes."""

    steps: int  # in an epoch

    @property
    def steps_per_epoch(self) -> int:
        return self.steps


def recorded_plan(stored: Mapping[str, Any]) -> Plan:
    """The plan that `dataclasses.asdict` gave this JSON for."""
    kind = RehearsalPlan if "steps" in stored else Plan
    return kind(**{**stored, "dimensions": tuple(stored["dimensions"])})
