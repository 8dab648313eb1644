"""Per-row gradients of convolutions. Images are channels-last throughout, which is fastest in torch too."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional as F

from trainables.gradients import compiled
from trainables.gradients.compiled import Pair, Window, patches
from trainables.gradients.forms import Form, Outer, Stacked, ghost_is_cheaper
from trainables.gradients.products import per_row
from trainables.gradients.tape import Forms, Tape

Size = int | Sequence[int]


def convolve(
    dims: int,
    tape: Tape,
    input: Tensor,
    weight: Tensor,
    bias: Tensor | None = None,
    stride: Size = 1,
    padding: Size | str = 0,
    dilation: Size = 1,
    groups: int = 1,
) -> Any:
    """The kernel for `F.conv1d` and `F.conv2d`. A 1-D signal is taken as an image of height 1."""
    if not tape.shared(weight, bias) or weight.dim() != dims + 2 or input.dim() not in (dims + 1, dims + 2):
        return NotImplemented

    def pair(size: Size, height: int) -> Pair:
        sizes = [size] if isinstance(size, int) else size
        return (height if dims == 1 else sizes[0], sizes[-1])

    x = tape.unwrap(input)
    rows, leading = len(x), x.shape[: -dims - 1]
    images, filters = x.flatten(0, -dims - 2), tape.value(weight)
    if dims == 1:
        images, filters = images.unsqueeze(2), filters.unsqueeze(2)
    size, spacing = pair(weight.shape[2:], 1), pair(dilation, 1)
    if isinstance(padding, str):
        extra = [d * (k - 1) if padding == "same" else 0 for d, k in zip(spacing, size, strict=True)]
        if extra[0] % 2 or extra[1] % 2:
            images = F.pad(images, (0, extra[1] % 2, 0, extra[0] % 2))
        padding = [e // 2 for e in extra]
    window = Window(size, pair(stride, 1), pair(padding, 0), spacing)

    def rule(g: Tensor, a: Tensor) -> Forms:
        g, a = g.permute(0, 2, 3, 1), a.permute(0, 2, 3, 1)
        biases = None
        if tape.trains(weight):
            form, biases = _weight_gradients(g, a, rows, weight.shape, window, groups, tape.bfloat16)
            yield weight, form
        if tape.trains(bias):
            yield bias, Stacked(g.reshape(rows, -1, len(weight)).sum(1) if biases is None else biases)

    images = images.contiguous(memory_format=torch.channels_last)
    # `to` also restrides a single channel, for which `contiguous` does nothing; torch goes by the strides.
    filters = filters.to(memory_format=torch.channels_last)
    output = F.conv2d(images, filters, tape.value(bias), window.stride, window.padding, spacing, groups)
    output = tape.record(output, rule, images)
    return tape.wrap((output.squeeze(2) if dims == 1 else output).unflatten(0, leading))


def _weight_gradients(
    g: Tensor, a: Tensor, rows: int, shape: torch.Size, window: Window, groups: int, bfloat16: bool
) -> tuple[Form, Tensor | None]:
    """The weight's form, and the bias gradients if they came free. A row may hold several images."""
    n_out, n_in, places = shape[0], shape[1:].numel(), g.shape[:3].numel() // rows
    spatial = tuple(range(2, len(shape)))
    if groups > 1:
        columns = patches(a, window).unflatten(5, (groups, -1)).unflatten(0, (rows, -1)).movedim(6, 1)
        grouped = g.reshape(rows, places, groups, -1).permute(0, 2, 3, 1)
        products = per_row(grouped, columns.reshape(rows, groups, places, n_in), bfloat16)
        return Stacked(products.view(rows, n_out, *shape[2:], shape[1]), (0, *spatial, 1)), None
    if ghost_is_cheaper(places, n_in, n_out, g.device):
        columns = patches(a, window).reshape(rows, places, n_in)
        layout = (n_out, *shape[2:], shape[1])
        return Outer(g.reshape(rows, places, n_out), columns, layout, (0, *spatial, 1)), None
    squares = biases = None
    if len(a) == rows and compiled.accepts(a, g):
        products, squares, biases = compiled.conv_rows(a, g, window)
    else:
        columns = patches(a, window).reshape(rows, places, n_in)
        products = per_row(columns.mT, g.reshape(rows, places, n_out), bfloat16)
    return Stacked(products.view(rows, *shape[2:], shape[1], n_out), (*spatial, 1, 0), squares), biases
