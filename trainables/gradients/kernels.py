"""Per-row gradients of the common layers. Each kernel has the signature of the torch function it stands for.

A kernel unwraps its input to (rows, ...), folds the rows into the function's own batch dimension, and records
a rule that turns the output's gradient g into forms.
"""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch._C import _functorch
from torch.nn import functional as F

from trainables.gradients.convolution import convolve
from trainables.gradients.forms import Lookup, Outer, Stacked
from trainables.gradients.products import affine
from trainables.gradients.recurrent import RECURRENT
from trainables.gradients.tape import Branches, Forms, Kernel, Tape


def linear(tape: Tape, input: Tensor, weight: Tensor, bias: Tensor | None = None) -> Any:
    ordinary = weight.dim() == 2 and (bias is None or bias.shape == weight.shape[:1])
    if not (ordinary and tape.shared(weight, bias)):
        return NotImplemented
    x = tape.unwrap(input)
    rows, (n_out, n_in) = len(x), weight.shape

    def rule(g: Tensor, a: Tensor) -> Forms:
        g = g.reshape(rows, -1, n_out)
        yield weight, Outer(g, a.reshape(rows, -1, n_in), (n_out, n_in))
        yield bias, Stacked(g.sum(1) if g.shape[1] > 1 else g[:, 0])

    flat = x.flatten(0, -2)
    output = affine(flat, tape.value(weight), tape.value(bias))
    if tape.trains(weight) or tape.trains(bias):
        output = tape.record(output, rule, flat)
    return tape.wrap(output.view(*x.shape[:-1], n_out))


def addmm(tape: Tape, input: Tensor, mat1: Tensor, mat2: Tensor, **scales: Any) -> Any:
    """A dense layer whose weight is stored as (in, out), as in GPT-2."""
    is_layer = mat2.dim() == 2 and input.shape == mat2.shape[1:] and _functorch.is_batchedtensor(mat1)
    if scales or not (is_layer and tape.shared(input, mat2)):
        return NotImplemented
    x = tape.unwrap(mat1)
    rows, (n_in, n_out) = len(x), mat2.shape

    def rule(g: Tensor, a: Tensor) -> Forms:
        g = g.reshape(rows, -1, n_out)
        yield mat2, Outer(a.reshape(rows, -1, n_in), g, (n_in, n_out))
        yield input, Stacked(g.sum(1))

    flat = x.flatten(0, -2)
    output = affine(flat, tape.value(mat2).T, tape.value(input))
    if tape.trains(mat2) or tape.trains(input):
        output = tape.record(output, rule, flat)
    return tape.wrap(output.view(*x.shape[:-1], n_out))


def group_norm(
    tape: Tape,
    input: Tensor,
    num_groups: int,
    weight: Tensor | None = None,
    bias: Tensor | None = None,
    eps: float = 1e-5,
) -> Any:
    if not tape.shared(weight, bias):
        return NotImplemented
    x = tape.unwrap(input)
    rows, channels = len(x), x.shape[2]

    def per_channel(values: Tensor) -> Stacked:
        return Stacked(values.movedim(1, -1).reshape(rows, -1, channels).sum(1))

    def rule(g: Tensor, a: Tensor) -> Forms:
        if tape.trains(weight):
            yield weight, per_channel(torch.group_norm(a, num_groups, eps=eps).mul_(g))
        yield bias, per_channel(g)

    flat = x.flatten(0, 1)
    output = torch.group_norm(flat, num_groups, tape.value(weight), tape.value(bias), eps)
    return tape.wrap(tape.record(output, rule, flat).unflatten(0, x.shape[:2]))


def layer_norm(
    tape: Tape,
    input: Tensor,
    normalized_shape: Sequence[int],
    weight: Tensor | None = None,
    bias: Tensor | None = None,
    eps: float = 1e-5,
) -> Any:
    if not tape.shared(weight, bias) or input.dim() < len(normalized_shape):
        return NotImplemented
    x = tape.unwrap(input)

    def per_feature(values: Tensor) -> Stacked:
        return Stacked(values.reshape(len(x), -1, *normalized_shape).sum(1))

    def rule(g: Tensor, a: Tensor) -> Forms:
        if tape.trains(weight):
            yield weight, per_feature(F.layer_norm(a, normalized_shape, eps=eps).mul_(g))
        yield bias, per_feature(g)

    output = F.layer_norm(x, normalized_shape, tape.value(weight), tape.value(bias), eps)
    return tape.wrap(tape.record(output, rule, x) if tape.trains(weight) or tape.trains(bias) else output)


def embedding(
    tape: Tape,
    input: Tensor,
    weight: Tensor,
    padding_idx: int | None = None,
    max_norm: float | None = None,
    norm_type: float = 2.0,
    scale_grad_by_freq: bool = False,
    sparse: bool = False,
) -> Any:
    if not tape.trains(weight) or max_norm is not None:
        return NotImplemented
    x = tape.unwrap(input)
    entries, width = weight.shape

    def rule(g: Tensor, ids: Tensor) -> Forms:
        ids = ids.reshape(len(x), math.prod(x.shape[1:])).long().contiguous()
        g = g.reshape(*ids.shape, width)
        if padding_idx is not None:
            g = g.masked_fill((ids == padding_idx % entries)[..., None], 0)
        if scale_grad_by_freq:
            g = g / (ids[:, :, None] == ids[:, None, :]).sum(2, keepdim=True)
        yield weight, Lookup(g, ids, entries)

    output = tape.record(tape.value(weight).index_select(0, x.flatten()), rule, x)
    return tape.wrap(output.view(*x.shape, width))


def view(tape: Tape, input: Tensor, *shape: Any, **named: Any) -> Any:
    """Convolutions here return channels-last memory, which a model's `x.view(len(x), -1)` does not expect."""
    if named or tape.trains(input) or isinstance(shape[0], torch.dtype):
        return NotImplemented
    return input.reshape(*shape)


def empty(tape: Tape, *args: Any, **kwargs: Any) -> Any:
    """A separate empty tensor for each row, which stochastic depth fills with that row's own draw."""
    return tape.wrap(tape.unwrap(torch.empty(*args, **kwargs)).clone())


def truth(tape: Tape, input: Tensor) -> Any:
    """A branch on a row's own value, as on whether an attention mask is all ones."""
    if not _functorch.is_batchedtensor(input) or input.numel() != 1:
        return NotImplemented
    taken = tape.unwrap(input).flatten().bool()
    if (count := int(taken.sum())) in (0, len(taken)):
        return bool(count)
    raise Branches(taken)


def item(tape: Tape, input: Tensor) -> Any:
    return truth(tape, input) if input.dtype == torch.bool else NotImplemented


def contains(tape: Tape, input: Tensor, element: Any) -> Any:
    return NotImplemented if tape.trains(input) else truth(tape, (input == tape.per_row(element)).any())


KERNELS: dict[Any, Kernel] = {
    F.linear: linear,
    torch.addmm: addmm,
    Tensor.__bool__: truth,
    Tensor.__contains__: contains,
    Tensor.item: item,
    F.conv1d: partial(convolve, 1),
    F.conv2d: partial(convolve, 2),
    F.group_norm: group_norm,
    F.layer_norm: layer_norm,
    F.embedding: embedding,
    Tensor.view: view,
    torch.empty: empty,
    **RECURRENT,
}
