"""A cheap stand-in for a run, with B and σ both divided by k, and the same steps and learning rate.

Each step then has the same signal and the same noise on average, for 1/k of the gradients (Sander et al.
2023, "TAN without a burn"). So little noise is hardly private.
"""

from collections.abc import Sequence
from dataclasses import asdict

from trainables.accounting.plan import Plan, RehearsalPlan
from trainables.config.run import RunConfig


class Rehearsal(RunConfig):
    steps: int  # in an epoch

    @classmethod
    def of(cls, config: RunConfig, real: Plan, divisor: int) -> "Rehearsal":
        size = max(1, round(real.batch_size / divisor))
        settings = config.model_dump(include=set(RunConfig.model_fields))
        smaller = {"batch_size": size, "sigma": real.sigma * size / real.batch_size, "epsilon": None}
        return cls(**settings | smaller, steps=real.steps_per_epoch)

    def plan(self, n: int, layer_sizes: Sequence[int]) -> Plan:
        return RehearsalPlan(**asdict(self.unsolved_plan(n, layer_sizes)), steps=self.steps)
