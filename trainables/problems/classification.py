"""Classification: each row belongs to one class, and the model gives a logit for each."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, ClassVar

from trainables.errors import UserError

if TYPE_CHECKING:
    from torch import Tensor

# As a share of the median margin. Choosing by the smoothed accuracy lost least, on new rows, near this width.
_BOUNDARY_WIDTH = 0.4


@dataclass(frozen=True)
class Predictions:
    """What a metric is given: a model's answers on some rows, beside the truth. All is on the CPU."""

    logits: Tensor  # (rows, classes)
    targets: Tensor  # (rows,), the index of each row's class

    @cached_property
    def correct(self) -> Tensor:
        """Whether each row's likeliest class is its own. A row with a logit that is not finite is wrong."""
        return (self.logits.argmax(dim=1) == self.targets) & self.logits.isfinite().all(dim=1)

    @cached_property
    def nearly_correct(self) -> Tensor:
        """`correct`, with a row near the boundary counted in part, so that its luck matters less."""
        from torch.special import ndtr

        logits, own = self.logits.double(), self.targets[:, None]
        margins = logits.gather(1, own)[:, 0] - logits.scatter(1, own, -math.inf).amax(dim=1)
        width = _BOUNDARY_WIDTH * margins.abs().median()
        return ndtr(margins / width) if margins.isfinite().all() and width > 0 else self.correct.double()

    @cached_property
    def log_probabilities(self) -> Tensor:
        """(rows, classes). All NaN if any logit is not finite."""
        values = self.logits.double().log_softmax(dim=1)
        return values if self.logits.isfinite().all() else values.fill_(math.nan)

    def subset(self, chosen: Tensor) -> Predictions:
        """The rows that a boolean mask chooses."""
        return Predictions(self.logits[chosen], self.targets[chosen])

    def count_by_class(self, chosen: Tensor) -> Tensor:
        """How many of each class's rows a boolean mask chooses."""
        return self.targets[chosen].bincount(minlength=self.logits.shape[1])


@dataclass(frozen=True)
class Classification:
    """A row's target is the index of its label in `classes`."""

    classes: tuple[str, ...]

    default_metric: ClassVar[str] = "accuracy"
    # None is the trainer's own cross-entropy, which has faster kernels than a loss that is passed in.
    loss: Callable[[Tensor, Tensor], Tensor] | None = None

    @property
    def n_outputs(self) -> int:
        return len(self.classes)

    @property
    def model_arguments(self) -> dict[str, int]:
        """What a model's factory may ask for by name."""
        return {"n_classes": self.n_outputs, "num_classes": self.n_outputs}

    def checked(self, outputs: object, n_rows: int) -> Tensor:
        """A model's outputs for a batch, if they have the right shape."""
        from torch import Tensor

        if isinstance(outputs, Tensor) and outputs.shape == (n_rows, self.n_outputs):
            return outputs
        found = (
            f"shape {tuple(outputs.shape)}" if isinstance(outputs, Tensor) else f"a {type(outputs).__name__}"
        )
        raise UserError(
            f"The model returned {found} for {n_rows} rows. "
            f"Return one logit for each class: a tensor of shape ({n_rows}, {self.n_outputs})."
        )

    def predictions(self, outputs: Tensor, targets: Tensor) -> Predictions:
        return Predictions(outputs, targets)

    def probabilities(self, outputs: Tensor) -> Tensor:
        return outputs.double().softmax(dim=1)

    def count_targets(self, targets: Tensor) -> dict[str, int]:
        return dict(zip(self.classes, targets.bincount(minlength=self.n_outputs).tolist(), strict=True))

    def guesses(self, targets: Tensor) -> Predictions:
        """The answers of the best model that ignores the inputs: each class at its share of these rows."""
        shares = targets.bincount(minlength=self.n_outputs).double() / len(targets)
        return Predictions(shares.clamp(min=1e-300).log().expand(len(targets), -1), targets)

    def baseline(self, targets: Tensor) -> tuple[str, float]:
        """The best answer that ignores the inputs, and its score on the default metric."""
        label, count = max(self.count_targets(targets).items(), key=lambda item: item[1])
        return label, count / len(targets)


# Code outside this package asks a `Problem`, and assumes no kind. Another kind joins this name as a union.
Problem = Classification
