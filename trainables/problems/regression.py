"""Regression: the model gives one number for each row."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from trainables.problems.predictions import Predictions
from trainables.problems.problem import Problem

if TYPE_CHECKING:
    from torch import Tensor


class Regression(Problem):
    """Targets and outputs are (value − mean) / std. Scores and answers are in the target's own units."""

    kind, default_metric, outputs_in_words = "regression", "r2", "one number for each row"

    @property
    def loss(self) -> Callable[[Tensor, Tensor], Tensor]:
        own = self.own_loss
        return _squared_error if own is None else lambda outputs, targets: own(outputs.reshape(-1), targets)

    @property
    def n_outputs(self) -> int:
        return 1

    def checked(self, outputs: object, n_rows: int) -> Tensor:
        is_flat = getattr(outputs, "shape", None) == (n_rows,)
        return super().checked(outputs[:, None] if is_flat else outputs, n_rows)  # type: ignore[index]

    def made_up_targets(self, n_rows: int) -> Tensor:
        import torch

        return torch.arange(n_rows) % 2 * 1.0

    def answers(self, outputs: Tensor) -> list[Any]:
        return (outputs[:, 0].double() * self.scale[1] + self.scale[0]).tolist()

    def guesses(self, targets: Tensor) -> Predictions:
        return self.predictions(targets.mean().expand(len(targets), 1), targets)


def _squared_error(outputs: Tensor, targets: Tensor) -> Tensor:
    return (outputs.reshape(-1) - targets).square()
