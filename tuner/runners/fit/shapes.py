"""Build a fit's models on made-up rows: to learn their sizes, to check them, and to save the one that won."""

import json
from typing import Any

import torch

from search_spaces.space import Params, split
from search_spaces.sweep_file import SweepFile
from trainables.errors import UserError
from trainables.models.stand_in import stand_in
from trainables.problems.metrics import METRICS, USERS
from trainables.problems.problem import Problem
from trainables.survey.findings import Findings
from tuner.runners.prepare import layer_sizes, model_arguments


class Shapes:
    def __init__(self, sweep: SweepFile, findings: Findings) -> None:
        """`sweep` has this machine's paths."""
        self.sweep, self.made_up = sweep, stand_in(sweep, findings)
        self._sizes: dict[str, tuple[int, ...]] = {}
        self.warnings: list[str] = []
        _check_scorer(sweep, self.made_up.problem)
        # Of the models that the space holds, the smallest bounds p.
        self.smallest = min(map(self._of, model_arguments(sweep)), key=sum)

    def layer_sizes(self, params: Params) -> tuple[int, ...]:
        return self._of(split(params)[1])

    @property
    def tally_cells(self) -> float:
        """How many counts a score is made from, or that many times more if it needs them finer."""
        tally, problem = METRICS[self.sweep.metric].tally, self.made_up.problem
        assert tally is not None
        return tally.count(problem.blank(2)).numel() * tally.fineness

    def _of(self, arguments: dict[str, Any]) -> tuple[int, ...]:
        key = json.dumps(arguments, sort_keys=True)
        if key not in self._sizes:
            self._sizes[key] = layer_sizes(self.sweep, self.made_up, arguments, self.warnings)
        return self._sizes[key]


def _check_scorer(sweep: SweepFile, problem: Problem) -> None:
    """Noise can be added only to a mean of what each row scores by itself."""
    metric = METRICS[USERS]
    if sweep.metric != USERS or problem.kind == "custom" or metric.tally is None:
        return
    logits = torch.randn(40, problem.n_outputs, generator=torch.Generator().manual_seed(0))
    rows = problem.predictions(logits, problem.made_up_targets(len(logits)))
    if not abs(metric.score(rows) - metric.tally.score(metric.tally.count(rows).numpy())) < 1e-4:
        raise UserError(
            "A fit calls your metric on each row by itself, and adds noise to the mean. So it must be the "
            "mean of a score from 0 to 1 for each row, and on made-up rows it is not. Rewrite it, or use a "
            "built-in metric."
        )
