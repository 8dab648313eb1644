"""Matrix products, by the faster of torch's two CPU libraries. On AMD processors that is not its default."""

import functools
import os
from typing import Any, NoReturn

import torch
from torch import Tensor
from torch.nn import functional as F

# Under this many multiplications, oneDNN's setting up costs more than it saves.
LEAST_WORK = 2**24


def affine(x: Tensor, weight: Tensor, bias: Tensor | None) -> Tensor:
    """`F.linear` of a matrix. The result is differentiable in `x`, and needs a gradient if any input does."""
    is_frozen = not (weight.requires_grad or (bias is not None and bias.requires_grad))
    if is_frozen and _suits_onednn(x, weight, weight.shape[0]):
        return _FrozenAffine.apply(x, weight, bias)
    # oneDNN's product has no backward pass, and a first layer needs none.
    is_first_layer = not x.requires_grad
    if (
        is_first_layer
        and bias is not None
        and bias.requires_grad
        and _suits_onednn(x, weight, weight.shape[0])
    ):
        return _onednn(x, weight.detach()).add_(bias)
    if x.is_cpu and bias is not None and weight.shape[0] < 16 and x.numel() >= 2**16:
        # MKL is twice as fast with the long side of a thin product along its vectors.
        return torch.addmm(bias[:, None], weight, x.T).T.contiguous()
    return F.linear(x, weight, bias)


class _FrozenAffine(torch.autograd.Function):
    """Most of a step with LoRA is spent in these."""

    @staticmethod
    def forward(x: Tensor, weight: Tensor, bias: Tensor | None) -> Tensor:
        return torch.ops.mkldnn._linear_pointwise(x, weight, bias, "none", [], "")

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, ...], output: Tensor) -> None:
        ctx.weight = inputs[1]

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        return _onednn(gradient.contiguous(), ctx.weight.T), None, None

    @staticmethod
    def vmap(*_: Any) -> NoReturn:
        """torch wants this to exist, but calls it only with batched tensors, and the tape gives none."""
        raise NotImplementedError


def add_outer(total: Tensor, g: Tensor, a: Tensor) -> None:
    """total += gᵀa."""
    g = g.T
    if _suits_onednn(g, a, a.shape[1]):
        total += _onednn(g, a.contiguous().T)
    else:
        total.addmm_(g, a)


def per_row(x: Tensor, y: Tensor, bfloat16: bool) -> Tensor:
    """x @ y for each row. It may round, since the norm is then taken of the very result that is summed."""
    return (x.bfloat16() @ y.bfloat16()).to(x.dtype) if bfloat16 else x @ y


def _onednn(x: Tensor, y: Tensor) -> Tensor:
    """x·yᵀ."""
    return torch.ops.mkldnn._linear_pointwise(x, y, None, "none", [], "")


def _suits_onednn(x: Tensor, y: Tensor, columns: int) -> bool:
    large = x.numel() * columns >= LEAST_WORK and x.is_cpu and x.dtype == y.dtype == torch.float32
    return large and not torch.is_autocast_enabled("cpu") and _has_onednn()


@functools.cache
def _has_onednn() -> bool:
    # These would have it round to bfloat16 after the norms are taken.
    rounds = {"ONEDNN_DEFAULT_FPMATH_MODE", "DNNL_DEFAULT_FPMATH_MODE"} & os.environ.keys()
    wide = torch.backends.cpu.get_cpu_capability() == "AVX512"
    return wide and not rounds and hasattr(torch.ops.mkldnn, "_linear_pointwise")
