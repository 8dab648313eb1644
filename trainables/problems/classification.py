"""Classification: each row belongs to one class, and the model gives a logit for each."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from trainables.problems.predictions import Predictions
from trainables.problems.problem import Problem

if TYPE_CHECKING:
    from torch import Tensor


class Classification(Problem):
    """A row's target is the index of its label in `classes`."""

    kind, default_metric, outputs_in_words = "classification", "accuracy", "one logit for each class"

    def probabilities(self, outputs: Tensor) -> Tensor:
        return outputs.double().softmax(dim=1)

    def count_targets(self, targets: Tensor) -> dict[str, int]:
        return dict(zip(self.classes, targets.bincount(minlength=self.n_outputs).tolist(), strict=True))

    def made_up_targets(self, n_rows: int) -> Tensor:
        import torch

        return torch.arange(n_rows) % 2

    def answers(self, outputs: Tensor) -> list[Any]:
        return [self.classes[index] for index in self.predictions(outputs, outputs).said.tolist()]

    def guesses(self, targets: Tensor) -> Predictions:
        """Each class at its share of these rows."""
        shares = targets.bincount(minlength=self.n_outputs).double() / len(targets)
        return self.predictions(shares.clamp(min=1e-300).log().expand(len(targets), -1), targets)
