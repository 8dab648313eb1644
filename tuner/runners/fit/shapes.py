"""Build a fit's models on made-up rows: to learn their sizes, to check them, and to save the one that won."""

import json
from typing import Any

import torch

from search_spaces.space import Params, split
from search_spaces.sweep_file import SweepFile
from trainables.models.stand_in import stand_in
from trainables.problems.metrics import METRICS
from trainables.survey.findings import Findings
from tuner.runners.prepare import layer_sizes, model_arguments


class Shapes:
    def __init__(self, sweep: SweepFile, findings: Findings) -> None:
        """`sweep` has this machine's paths."""
        self.sweep, self.made_up = sweep, stand_in(sweep, findings)
        self._sizes: dict[str, tuple[int, ...]] = {}
        # Of the models that the space holds, the smallest bounds p.
        self.smallest = min(map(self._of, model_arguments(sweep)), key=sum)

    def layer_sizes(self, params: Params) -> tuple[int, ...]:
        return self._of(split(params)[1])

    @property
    def tally_cells(self) -> int:
        """How many counts a score is made from."""
        tally, problem = METRICS[self.sweep.metric].tally, self.made_up.problem
        assert tally is not None
        return tally.count(problem.predictions(torch.zeros(2, problem.n_outputs), torch.arange(2))).numel()

    def _of(self, arguments: dict[str, Any]) -> tuple[int, ...]:
        key = json.dumps(arguments, sort_keys=True)
        if key not in self._sizes:
            self._sizes[key] = layer_sizes(self.sweep, self.made_up, arguments)
        return self._sizes[key]
