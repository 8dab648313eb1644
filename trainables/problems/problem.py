"""What every kind of problem has. Code outside this package asks a `Problem`, and assumes no kind."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar

from trainables.errors import UserError
from trainables.problems.predictions import Predictions

if TYPE_CHECKING:
    from torch import Tensor


@dataclass(frozen=True)
class Problem(ABC):
    classes: tuple[str, ...] = ()  # or the labels of a row that can have several
    scale: tuple[float, float] = (0.0, 1.0)  # the mean and std by which a regression's targets are scaled
    threshold: float | None = None  # the probability above which the answer is the last class, or a label
    class_weights: tuple[float, ...] | None = None
    own_loss: Callable[[Tensor, Tensor], Tensor] | None = None  # the user's
    scorer: Callable[[Tensor, Tensor], Any] | None = None  # the user's metric

    kind: ClassVar[str]
    default_metric: ClassVar[str]
    outputs_in_words: ClassVar[str]

    @property
    def loss(self) -> Callable[[Tensor, Tensor], Tensor] | None:
        """None is the trainer's own cross-entropy, which has faster kernels than a loss that is passed in."""
        return self.own_loss

    @property
    def n_outputs(self) -> int:
        return len(self.classes)

    @property
    def model_arguments(self) -> dict[str, int]:
        """What a model's factory may ask for by name."""
        return dict.fromkeys(("n_classes", "num_classes", "n_outputs"), self.n_outputs)

    def checked(self, outputs: object, n_rows: int) -> Tensor:
        """A model's outputs for a batch, if they have the right shape."""
        from torch import Tensor

        if isinstance(outputs, Tensor) and outputs.shape == (n_rows, self.n_outputs):
            return outputs
        found = (
            f"shape {tuple(outputs.shape)}" if isinstance(outputs, Tensor) else f"a {type(outputs).__name__}"
        )
        is_squeezed = n_rows == 1 and getattr(outputs, "ndim", 2) < 2
        raise UserError(
            f"The model returned {found} for {n_rows} rows. "
            f"Return {self.outputs_in_words}: a tensor of shape ({n_rows}, {self.n_outputs})."
            + (" squeeze() drops a batch of one row, so use flatten(1)." if is_squeezed else "")
        )

    def kept(self, outputs: Tensor, targets: Tensor) -> Tensor:
        """What scoring needs of a batch's outputs."""
        return outputs

    def predictions(self, kept: Tensor, targets: Tensor) -> Predictions:
        return Predictions(kept, targets, self.kind, self.threshold, self.scale, self.loss, self.scorer)

    def blank(self, n_rows: int) -> Predictions:
        """Made-up answers and targets."""
        import torch

        return self.predictions(torch.zeros(n_rows, self.n_outputs), self.made_up_targets(n_rows))

    def probabilities(self, outputs: Tensor) -> Tensor | None:
        return None

    def count_targets(self, targets: Tensor) -> dict[str, int]:
        """How many rows have each class or label."""
        return {}

    @abstractmethod
    def made_up_targets(self, n_rows: int) -> Tensor: ...

    @abstractmethod
    def answers(self, outputs: Tensor) -> list[Any]:
        """What `predict` gives for each row."""

    @abstractmethod
    def guesses(self, targets: Tensor) -> Predictions | None:
        """The answers of the best model that ignores the inputs, if that is known."""
