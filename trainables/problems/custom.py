"""A task that only the user's loss understands, such as predicting each next token."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from trainables.errors import UserError
from trainables.problems.problem import Problem

if TYPE_CHECKING:
    from torch import Tensor


class Custom(Problem):
    """Targets are as the dataset gives them. Outputs can be huge, so each row's are scored at once."""

    kind, default_metric, outputs_in_words = "custom", "loss", "a tensor"

    @property
    def n_outputs(self) -> int:
        return 2  # what is kept of a row: its loss and its score

    @property
    def model_arguments(self) -> dict[str, int]:
        return {}

    def checked(self, outputs: object, n_rows: int) -> Tensor:
        from torch import Tensor

        if isinstance(outputs, Tensor) and outputs.shape[:1] == (n_rows,):
            return outputs
        raise UserError(
            "The model must return a tensor, or an output with `logits`, with rows along its first axis."
        )

    def kept(self, outputs: Tensor, targets: Tensor) -> Tensor:
        import torch

        loss, scorer = self.own_loss, self.scorer or (lambda *_: 0.0)
        assert loss is not None
        rows = zip(outputs.split(1), targets.to(outputs.device).split(1), strict=True)
        return torch.tensor([[float(loss(*row).sum()), float(scorer(*row))] for row in rows])

    def made_up_targets(self, n_rows: int) -> Tensor:
        import torch

        return torch.zeros(n_rows)

    def answers(self, outputs: Tensor) -> list[Any]:
        """The outputs or, if there are some for each position, the index of the largest at each."""
        return (outputs.argmax(dim=-1) if outputs.ndim > 2 else outputs).tolist()

    def guesses(self, targets: Tensor) -> None:
        return None
