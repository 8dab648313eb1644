"""Several labels: a row may have any of them, and the model gives a logit for each."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from trainables.problems.predictions import Predictions
from trainables.problems.problem import Problem

if TYPE_CHECKING:
    from torch import Tensor


class Multilabel(Problem):
    """A row's target has a 0 or a 1 for each of `classes`."""

    kind, default_metric, outputs_in_words = "multilabel", "f1", "one logit for each label"

    @property
    def loss(self) -> Callable[[Tensor, Tensor], Tensor]:
        from torch.nn.functional import binary_cross_entropy_with_logits

        return self.own_loss or binary_cross_entropy_with_logits

    def probabilities(self, outputs: Tensor) -> Tensor:
        return outputs.double().sigmoid()

    def count_targets(self, targets: Tensor) -> dict[str, int]:
        return dict(zip(self.classes, targets.sum(dim=0).long().tolist(), strict=True))

    def made_up_targets(self, n_rows: int) -> Tensor:
        import torch

        return (torch.arange(n_rows)[:, None] + torch.arange(self.n_outputs)) % 2 * 1.0

    def answers(self, outputs: Tensor) -> list[Any]:
        said = self.predictions(outputs, outputs).said.tolist()
        return [[label for label, has in zip(self.classes, row, strict=True) if has] for row in said]

    def guesses(self, targets: Tensor) -> Predictions:
        return self.predictions(targets.mean(dim=0).logit(1e-6).expand(len(targets), -1), targets)
