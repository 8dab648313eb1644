"""Call the C kernel, conv.c, that computes a convolution's per-row gradients."""

import ctypes
import functools
from typing import NamedTuple

import torch
from torch import Tensor

from trainables.gradients import compiler

Pair = tuple[int, int]


class Window(NamedTuple):
    """How a convolution's filter moves over an image."""

    size: Pair
    stride: Pair
    padding: Pair
    dilation: Pair


def accepts(*tensors: Tensor) -> bool:
    """Whether the kernel is available and can take these tensors."""
    suitable = all(t.is_cpu and t.dtype == torch.float32 and t.numel() for t in tensors)
    return suitable and compiler.library() is not None


def conv_rows(images: Tensor, grads: Tensor, window: Window) -> tuple[Tensor, Tensor, Tensor]:
    """Each row's weight gradient as (kh, kw, in, out), its squared norm, and its bias gradient.

    `images` is the convolution's input and `grads` its output's gradient, both as (rows, h, w, channels).
    """
    library = compiler.library()
    assert library is not None
    images, grads = images.contiguous(), grads.contiguous()
    rows, height, width, channels = images.shape
    filters = grads.shape[3]
    places, taps = _offsets(height, width, channels, window)
    if grads.shape[:3].numel() != rows * len(places):
        raise ValueError(f"Gradients of shape {grads.shape} do not come from images of shape {images.shape}.")
    # The fields of the `geometry` struct in conv.c, in order.
    geometry = (height, width, channels, *window.padding, len(places), len(taps), filters)
    weights = images.new_empty(rows, *window.size, channels, filters)
    biases, squares = images.new_empty(rows, filters), images.new_empty(rows)
    failed = library.conv_rows(
        (ctypes.c_int64 * len(geometry))(*geometry),
        ctypes.c_int64(rows),
        torch.get_num_threads(),
        *(ctypes.c_void_p(t.data_ptr()) for t in (places, taps, images, grads, weights, biases, squares)),
    )
    if failed:
        raise MemoryError("No memory is left for a convolution's padded image.")
    return weights, squares, biases


@functools.lru_cache(maxsize=256)
def _offsets(height: int, width: int, channels: int, window: Window) -> tuple[Tensor, Tensor]:
    """Within a padded image: where each patch starts, and where each of its numbers lies from there."""
    height, width = height + 2 * window.padding[0], width + 2 * window.padding[1]
    offsets = torch.arange(height * width * channels, device="cpu").view(1, height, width, channels)
    grid = patches(offsets, window._replace(padding=(0, 0)))[0]
    return grid[:, :, 0, 0, 0].flatten().contiguous(), grid[0, 0].flatten().contiguous()


def patches(images: Tensor, window: Window) -> Tensor:
    """A (rows, y, x, kh, kw, channels) view of the patches of (rows, h, w, channels) images."""
    if any(window.padding):
        pad_h, pad_w = window.padding
        images = torch.nn.functional.pad(images, (0, 0, pad_w, pad_w, pad_h, pad_h))
    for axis in (0, 1):
        span = window.dilation[axis] * (window.size[axis] - 1) + 1
        images = images.unfold(axis + 1, span, window.stride[axis])[..., :: window.dilation[axis]]
    return images.movedim(3, 5)
