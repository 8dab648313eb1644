"""The 2-D wavelet scattering transform (Bruna and Mallat 2013), with J = 2 scales and 8 angles.

With Morlet wavelets ψ at a fine and a coarse scale, and a Gaussian average φ, each colour channel x gives

    x ∗ φ,    |x ∗ ψ_fine| ∗ φ,    |x ∗ ψ_coarse| ∗ φ,    ||x ∗ ψ_fine| ∗ ψ_coarse| ∗ φ

sampled at every fourth pixel: 1 + 8 + 8 + 64 = 81 channels, with kymatio's filters, padding and order.
"""

import math

import torch
from torch import Tensor, nn

ANGLES = 8
CHANNELS = 1 + 2 * ANGLES + ANGLES**2
STRIDE = 4
SMALLEST_SIDE = 8
FINE_WIDTH = 0.8


class Scattering(nn.Module):
    """Images (rows, C, H, W) to coefficients (rows, 81·C, H // 4, W // 4)."""

    fine: Tensor
    coarse: Tensor
    down_full: Tensor
    across_full: Tensor
    down_half: Tensor
    across_half: Tensor

    def __init__(self, height: int, width: int) -> None:
        super().__init__()
        rows, columns = ((side // STRIDE + 2) * STRIDE for side in (height, width))
        left, top = (columns - width) // 2, (rows - height) // 2
        self.padding = (left, columns - width - left, top, rows - height - top)
        # Each value twice, to multiply the real and imaginary parts of a spectrum in one real product.
        fine, coarse = (_wavelets(rows, columns, scale).repeat_interleave(2, -1) for scale in (1, 2))
        buffers = {
            "fine": fine,
            "coarse": torch.stack(_quadrants(coarse)) / 4,
            "down_full": _average(rows, 1),
            "across_full": _average(columns, 1).T,
            "down_half": _average(rows, 2),
            "across_half": _average(columns, 2).T,
        }
        for name, value in buffers.items():
            self.register_buffer(name, value.float().contiguous(), persistent=False)

    def forward(self, images: Tensor) -> Tensor:
        x = nn.functional.pad(images, self.padding, mode="reflect").flatten(0, 1)[:, None]
        spectrum = _spectrum(x)
        fine = _modulus(spectrum * self.fine)
        coarse = self._coarse(spectrum)
        second = self._coarse(_spectrum(fine))
        averaged = [
            *(self.down_full @ (maps @ self.across_full) for maps in (x, fine)),
            *(self.down_half @ (maps @ self.across_half) for maps in (coarse, second)),
        ]
        return torch.cat(averaged, dim=1).unflatten(0, (len(images), -1)).flatten(1, 2)

    def _coarse(self, spectra: Tensor) -> Tensor:
        """|x ∗ ψ_coarse| at every second pixel, for each map and angle."""
        # Taking every second pixel adds up the quadrants of the spectrum, which quarters the inverse.
        first, *rest = (quadrant[:, :, None].contiguous() for quadrant in _quadrants(spectra))
        folded = first * self.coarse[0]
        for quadrant, wavelets in zip(rest, self.coarse[1:], strict=True):
            folded.addcmul_(quadrant, wavelets)
        return _modulus(folded).flatten(1, 2)


def _spectrum(maps: Tensor) -> Tensor:
    """The Fourier transform, with real and imaginary parts interleaved along the last axis."""
    return torch.view_as_real(torch.fft.fft2(maps)).flatten(-2)


def _modulus(spectra: Tensor) -> Tensor:
    maps = torch.fft.ifft2(torch.view_as_complex(spectra.unflatten(-1, (-1, 2))))
    # Several times faster than abs(), which guards against an overflow that pixels cannot reach.
    squares = torch.view_as_real(maps).square_()
    return (squares[..., 0] + squares[..., 1]).sqrt_()


def _quadrants(spectra: Tensor) -> list[Tensor]:
    return [quadrant for half in spectra.chunk(2, dim=-2) for quadrant in half.chunk(2, dim=-1)]


def _periodic(side: int) -> Tensor:
    """Each pixel's coordinate in five periods, of shape (5, side). A sum over them wraps a filter around."""
    return torch.arange(-2 * side, 3 * side, dtype=torch.float64).view(5, side)


def _wavelets(rows: int, columns: int, scale: int) -> Tensor:
    """The spectra of the Morlet wavelets, which are real: (angles, rows, columns)."""
    sigma, frequency, slant = FINE_WIDTH * scale, 0.75 * math.pi / scale, 4 / ANGLES
    u, v = _periodic(rows)[:, None, :, None], _periodic(columns)[None, :, None, :]
    spectra = []
    for index in range(ANGLES):
        angle = (ANGLES / 2 - 1 - index) * math.pi / ANGLES
        along, across = u * math.cos(angle) + v * math.sin(angle), v * math.cos(angle) - u * math.sin(angle)
        gaussian = torch.exp(-(along**2 + (slant * across) ** 2) / (2 * sigma**2))
        envelope, wave = gaussian.sum((0, 1)), torch.polar(gaussian, frequency * along).sum((0, 1))
        zero_mean = wave - envelope * (wave.sum() / envelope.sum())
        spectra.append(torch.fft.fft2(zero_mean).real * slant / (2 * math.pi * sigma**2))
    return torch.stack(spectra)


def _average(side: int, step: int) -> Tensor:
    """One axis of ∗ φ, sampling and cropping, as a matrix on maps that hold every `step`-th pixel.

    φ is separable and few of its outputs are kept, so two small products replace two Fourier transforms.
    """
    sigma, length = 2 * FINE_WIDTH, side // step
    gaussian = torch.exp(-(_periodic(side) ** 2) / (2 * sigma**2)).sum(0) / (math.sqrt(2 * math.pi) * sigma)
    kernel = torch.fft.irfft(torch.fft.rfft(gaussian).real[: length // 2 + 1], length)
    kept = torch.arange(0, length, STRIDE // step)[1:-1]
    return kernel[(kept[:, None] - torch.arange(length)) % length]
