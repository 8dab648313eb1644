"""A model's answers on some rows, beside the truth. This is what a metric is given."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

if TYPE_CHECKING:
    from torch import Tensor

# As a share of the median margin. Choosing by the smoothed accuracy lost least, on new rows, near this width.
_BOUNDARY_WIDTH = 0.4


class Questions(NamedTuple):
    """Yes-or-no questions, each as (rows, questions): whether a row has each label, or is of each class."""

    chances: Tensor
    said: Tensor
    truth: Tensor


@dataclass(frozen=True)
class Predictions:
    """All is on the CPU. The fields after the first two are those of the `Problem`."""

    logits: Tensor  # (rows, outputs). In a custom task, each row's loss and score
    targets: Tensor  # the index of each row's class; its scaled number; or a 0 or 1 for each label
    kind: str = "classification"
    threshold: float | None = None
    scale: tuple[float, float] = (0.0, 1.0)
    loss: Callable[[Tensor, Tensor], Tensor] | None = None
    scorer: Callable[[Tensor, Tensor], Any] | None = None

    @cached_property
    def said(self) -> Tensor:
        """Each row's class or, with several labels, whether it has each."""
        if self.kind == "multilabel":
            return self.logits.double().sigmoid() > (self.threshold or 0.5)
        if self.threshold is None:
            return self.logits.argmax(dim=1)
        return (self.logits.double().softmax(dim=1)[:, -1] > self.threshold).long()

    @cached_property
    def correct(self) -> Tensor:
        """Whether each row's answer is wholly right. A row with a logit that is not finite is wrong."""
        right = self.said == self.targets
        return (right.all(dim=1) if right.ndim > 1 else right) & self.logits.isfinite().all(dim=1)

    @cached_property
    def nearly_correct(self) -> Tensor:
        """`correct`, with a row near the boundary counted in part, so that its luck matters less."""
        from torch.special import ndtr

        if self.threshold is not None:
            return self.correct.double()
        logits, own = self.logits.double(), self.targets[:, None]
        margins = logits.gather(1, own)[:, 0] - logits.scatter(1, own, -math.inf).amax(dim=1)
        width = _BOUNDARY_WIDTH * margins.abs().median()
        return ndtr(margins / width) if margins.isfinite().all() and width > 0 else self.correct.double()

    @cached_property
    def log_probabilities(self) -> Tensor:
        """(rows, classes). All NaN if any logit is not finite."""
        values = self.logits.double().log_softmax(dim=1)
        return values if self.logits.isfinite().all() else values.fill_(math.nan)

    @cached_property
    def questions(self) -> Questions:
        """Two classes make one question, about the last. A row that is not finite spoils no other."""
        import torch

        logits = self.logits.double().nan_to_num(0, 1e30, -1e30)
        if self.kind == "multilabel":
            return Questions(logits.sigmoid(), self.said, self.targets > 0.5)
        asked = torch.arange(logits.shape[1])[1 if logits.shape[1] == 2 else 0 :]
        chances = logits.log_softmax(dim=1).exp()[:, asked]
        return Questions(chances, self.said[:, None] == asked, self.targets[:, None] == asked)

    @cached_property
    def errors(self) -> Tensor:
        """In a regression: each answer less its target, in standard deviations."""
        return self.logits[:, 0].double() - self.targets.double()

    @cached_property
    def losses(self) -> Tensor:
        """Each row's loss. One that is not finite spoils no other."""
        import torch

        if self.kind == "custom":
            return self.logits[:, 0].double()
        if self.loss is None:
            return -self.logits.double().log_softmax(dim=1).gather(1, self.targets[:, None])[:, 0]
        if not len(self.targets):
            return torch.zeros(0, dtype=torch.float64)
        return row_by_row(lambda *row: self.loss(*row).sum(), self.logits, self.targets).double()  # type: ignore[misc]

    @property
    def in_own_units(self) -> tuple[Tensor, Tensor]:
        """What the user's metric is given: the logits and the targets, or a regression's numbers unscaled."""
        if self.kind != "regression":
            return self.logits, self.targets
        mean, std = self.scale
        return self.logits[:, 0].double() * std + mean, self.targets.double() * std + mean

    def subset(self, chosen: Tensor) -> Predictions:
        """The rows that a boolean mask chooses."""
        return replace(self, logits=self.logits[chosen], targets=self.targets[chosen])

    def count_by_class(self, chosen: Tensor) -> Tensor:
        """How many of each class's rows a boolean mask chooses."""
        return self.targets[chosen].bincount(minlength=self.logits.shape[1])


def row_by_row(function: Callable[..., Tensor], *batches: Tensor) -> Tensor:
    """`function` of each row as a batch of one, stacked. So no row's result depends on another row."""
    import torch

    try:
        return torch.vmap(function, randomness="different")(*(batch.unsqueeze(1) for batch in batches))
    except Exception:  # it does something that vmap cannot follow
        return torch.stack(
            [function(*row) for row in zip(*(batch.split(1) for batch in batches), strict=True)]
        )
