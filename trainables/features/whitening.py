"""A fixed whitening of the scattering channels, taken from synthetic images and so from nobody's data.

Neighbouring angles and scales respond to the same edges, so the channels are highly correlated. Clipping
limits a gradient's norm, and without whitening a few directions would take up most of it.
"""

from functools import cache

import numpy as np
import torch
from torch import Tensor, nn

from trainables.features.scattering import CHANNELS, Scattering

_IMAGES, _SIDE, _GROUPS = 1500, 28, 27
# Added to each variance, so that directions which hold next to nothing are not blown up.
_VARIANCE_FLOOR = 0.05


class Whitening(nn.Module):
    """Scattering coefficients (rows, 81·C, H, W) to the same shape. Each row is handled alone."""

    matrix: Tensor

    def __init__(self, groups: int) -> None:
        super().__init__()
        self.groups = groups
        self.register_buffer("matrix", _whitening_matrix(), persistent=False)

    def forward(self, coefficients: Tensor) -> Tensor:
        by_colour = _compressed(coefficients, self.groups).unflatten(1, (-1, CHANNELS)).flatten(3)
        return nn.functional.group_norm((self.matrix @ by_colour).reshape(coefficients.shape), 1)


def _compressed(coefficients: Tensor, groups: int) -> Tensor:
    return nn.functional.group_norm(coefficients.sign() * coefficients.abs().sqrt(), groups)


@cache
def _whitening_matrix() -> Tensor:
    transform = Scattering(_SIDE, _SIDE)
    maps = torch.cat([_compressed(transform(part), _GROUPS) for part in _synthetic_images().split(10)])
    pixels = maps.movedim(1, -1).reshape(-1, CHANNELS).double()
    variances, axes = torch.linalg.eigh(pixels.T @ pixels / len(pixels))
    return (axes * (variances + _VARIANCE_FLOOR).rsqrt() @ axes.T).float()


def _synthetic_images() -> Tensor:
    """Smooth random blobs on black, filled with noise that has a photograph's 1/f spectrum."""
    # NumPy promises that this generator's stream never changes, and saved models depend on that.
    noise = np.random.RandomState(0).standard_normal((2, _IMAGES, 1, _SIDE, _SIDE))
    axis = np.fft.fftfreq(_SIDE)
    frequency = np.hypot(axis[:, None], axis).clip(min=1 / _SIDE)
    shape, texture = (
        np.fft.ifft2(np.fft.fft2(z) / frequency**power).real for z, power in zip(noise, (2, 1), strict=True)
    )
    inside = shape > shape.mean(axis=(2, 3), keepdims=True)
    return torch.from_numpy(inside * (0.6 + 0.15 * texture / texture.std()).clip(0, 1)).float()
