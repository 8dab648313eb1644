"""Skip most of the padding of rows that have an attention mask, by grouping them by length.

A row's length is rounded up to one of a few fixed sizes. So what the model is given of a row depends on that
row alone, and the guarantee holds even for a model that heeds its padding.
"""

from collections.abc import Iterator

import torch
from torch import Tensor

from trainables.basics.packing import NO_TARGET, Packing

_SIZES = torch.tensor(
    [multiple << power for power in range(2, 20) for multiple in (2, 3)]
)  # 8, 12, 16, 24, …


def is_per_position(packing: Packing, inputs: Tensor, targets: Tensor) -> bool:
    """Whether there is a target for each position, as for a language model."""
    return targets.shape == packing.mask(inputs).shape and not targets.is_floating_point()


def cut(packing: Packing, inputs: Tensor, targets: Tensor, length: int) -> tuple[Tensor, Tensor]:
    per_position = is_per_position(packing, inputs, targets)
    return packing.cut(inputs, length), targets[..., :length].contiguous() if per_position else targets


def groups(packing: Packing, inputs: Tensor, targets: Tensor) -> Iterator[tuple[int, Tensor]]:
    """Each length, and the positions of the rows that are to be cut to it."""
    used = packing.mask(inputs) != 0
    if is_per_position(packing, inputs, targets):
        used = used | (targets != NO_TARGET)
    width = used.shape[-1]
    lengths = (used * torch.arange(1, width + 1, device=used.device)).flatten(1).amax(1).cpu()
    # A size above the length leaves every row some padding. Models branch on whether there is any.
    sizes = _SIZES[torch.searchsorted(_SIZES, lengths, right=True)].clamp(max=width)
    for size in sizes.unique().tolist():
        yield size, (sizes == size).nonzero()[:, 0].to(inputs.device)


def padded_after(packing: Packing, inputs: Tensor, targets: Tensor, length: int) -> tuple[Tensor, Tensor]:
    """Made-up rows, with all but their first `length` positions marked as padding."""
    inputs, targets = inputs.clone(), targets.clone()
    mask = packing.mask(inputs)
    mask[..., :length], mask[..., length:] = 1, 0
    if is_per_position(packing, inputs, targets):
        targets[..., length:] = NO_TARGET
    return inputs, targets
