"""The function that is differentiated: one row's loss, in terms of the trainable parameters."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from itertools import groupby
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from trainables.basics.packing import Packing, Unpacking, logits_of
from trainables.errors import UserError

Loss = Callable[[Any, Tensor], Tensor]
"""A loss function. It is only ever given a batch of one row.

Args:
    outputs (Any): What the model returned. For a dict of inputs, its `logits`, if it has any.
    targets (Tensor): The row's target, with a batch dimension of 1.

Returns:
    (Tensor): The loss. If it has several elements, they are added up.

Example:
    >>> import torch
    >>> from trainables import clipped_sum
    >>> loss = torch.nn.functional.mse_loss
    >>> list(clipped_sum(torch.nn.Linear(4, 1), torch.randn(8, 4), torch.randn(8, 1), loss=loss))
    ['weight', 'bias']
"""

Factor = Callable[[Tensor], Tensor]
"""A clipping rule. It must work element by element, so that no row affects another.

Args:
    norms (Tensor): The norm of each row's gradient.

Returns:
    (Tensor): What to multiply each row's gradient by.

Example:
    >>> import torch
    >>> def clip_to_one(norms):
    ...     return 1 / norms.clamp(min=1)
    >>> clip_to_one(torch.tensor([0.5, 4.0])).tolist()
    [1.0, 0.25]
"""


class Objective:
    """A model, its loss, and the layout of its trainable parameters in one flat vector."""

    def __init__(
        self, model: nn.Module, loss: Loss | None, weights: Callable[[Tensor], Tensor] | None = None
    ) -> None:
        self.model = model
        self.loss, self._weights = loss, weights
        self.taking(None)
        self.parameters = {name: p for name, p in model.named_parameters() if p.requires_grad}
        self.sizes = [p.numel() for p in self.parameters.values()]
        layers = groupby(self.parameters.items(), key=lambda item: item[0].rpartition(".")[0])
        sizes = (sum(p.numel() for _, p in layer) for _, layer in layers)
        self.layer_sizes = tuple(size for size in sizes if size)

    def taking(self, packing: Packing | None) -> None:
        """From now on, inputs are packed in this way. With None, the model takes them as they are."""
        self.caller = Unpacking(self.model, packing) if packing else self.model
        own = getattr(self.caller, "packing", None)
        self.packing = own if isinstance(own, Packing) else None

    def weighted(self, factor: Factor, targets: Tensor) -> Factor:
        """`factor`, times each row's weight. A weight is at most 1, so it never lengthens a gradient."""
        if self._weights is None:
            return factor
        weights = self._weights(targets).nan_to_num(0).clamp(0, 1)
        return lambda norms: factor(norms) * weights.to(norms)

    def logits(self, inputs: Tensor) -> Any:
        return logits_of(self.caller(inputs))

    def check_parameters(self) -> None:
        now = [id(p) for p in self.model.parameters() if p.requires_grad]
        if now != [id(p) for p in self.parameters.values()]:
            raise UserError(
                "The model's trainable parameters have changed since training began, but the noise was "
                "planned for the old ones. Freeze, replace and move layers before making the trainer."
            )

    @property
    def device(self) -> torch.device:
        return next(iter(self.parameters.values())).device

    @property
    def dtype(self) -> torch.dtype:
        """The type of norms and sums: never under float32, where rounding would exceed the sensitivity."""
        wide = any(p.dtype == torch.float64 for p in self.parameters.values())
        return torch.float64 if wide else torch.float32

    @property
    def underflow(self) -> float:
        """The most that a squared norm can lose to underflow. It is added back, so no norm is too small."""
        return sum(self.sizes) * torch.finfo(self.dtype).tiny

    def zeros(self) -> Tensor:
        return torch.zeros(sum(self.sizes), dtype=self.dtype, device=self.device)

    def split(self, flat: Tensor) -> dict[str, Tensor]:
        """Views of a flat vector, shaped like the parameters."""
        pieces = zip(self.parameters.items(), flat.split_with_sizes(self.sizes), strict=True)
        return {name: piece.view(p.shape) for (name, p), piece in pieces}

    def autocast(self, bfloat16: bool) -> AbstractContextManager[object]:
        """Turning it off matters too: a caller's autocast would round the sum after the norms are taken."""
        kind = self.device.type
        if kind == "meta" or not (bfloat16 or torch.is_autocast_enabled(kind)):
            return nullcontext()
        return torch.autocast(kind, torch.bfloat16 if bfloat16 else None, enabled=bfloat16)

    def row_loss(self, inputs: Tensor, targets: Tensor) -> Tensor:
        """The loss of a batch of one row. An unreduced loss is added up."""
        if self.loss is not None:
            return self.loss(self.caller(inputs), targets).sum()
        outputs = self.logits(inputs)
        if not isinstance(outputs, Tensor):
            raise UserError(
                f"The model returns a {type(outputs).__name__}, but cross-entropy needs a tensor of logits. "
                "Return the logits alone, or pass a loss= that takes what the model returns."
            )
        if outputs.shape[1:] in ((), (1,)) and targets.is_floating_point():
            raise UserError(
                "The model gives one logit for each row, whose cross-entropy is always 0, so it would learn "
                "nothing. Give it one logit for each class, or pass loss=F.binary_cross_entropy_with_logits."
            )
        try:
            return F.cross_entropy(outputs, targets)
        except IndexError as error:
            raise UserError(
                f"A label does not fit the model's output, of shape {tuple(outputs.shape)} for one row. The "
                "output must be (rows, classes), and the classes numbered from 0."
            ) from error
