"""Scale arrays of numbers and of pixels. Each row gives one value to each histogram."""

from collections.abc import Sequence

import numpy as np

from trainables.errors import UserError
from trainables.survey.findings import Encoding
from trainables.survey.questions import Answers, Effort, counted
from trainables.survey.scales import FIRST_LOOK, sketch

REACH = 5.0  # standard deviations, at which a scaled number is clipped
MOST_COLUMNS = 256  # Wider rows, such as embeddings, share one scale.

PIXELS = Effort(usual=0.003, most=0.01, rough=1 / 100, fine=1 / 1000)
PIXEL_BIN = 16  # levels of the 256
SMALLEST_PIXEL_STD = 0.05  # a histogram cannot see a spread much finer than its bins
USUAL_PIXEL_SCALE = (0.5, 0.25)


def encode_numbers(purse: Answers, shape: Sequence[int], n: int) -> Encoding:
    """A scale for each column, or each channel of an image, if the budget affords it. Or else one for all."""
    is_image = len(shape) == 3
    count, unit = (shape[0], "channel") if is_image else (shape[-1], "column")
    scales: list[tuple[float, float] | None] = [None]
    if 1 < count <= MOST_COLUMNS and _affords(purse, FIRST_LOOK, count, n):
        sketches = sketch(purse, [{"as": "number", "position": each} for each in range(count)], n)
        scales = [each.moments() if each.bins else None for each in sketches]
    shared = scales.count(None)
    pooled = _pooled_scale(purse, n) if shared else (0.0, 1.0)
    mean, std = zip(*(each or pooled for each in scales), strict=True)
    notes = []
    if shared and 1 < count <= MOST_COLUMNS:
        which = "some" if len(scales) > 1 else "all"
        notes.append(
            f"The noise is too much to scale each {unit} by itself, so {which} share one scale. "
            "If they differ in size, set dataset.mean and dataset.std, which costs nothing."
        )
    detail = f"{sides(shape)}, standardised {f'by {unit}' if len(scales) > 1 else 'by one scale'}"
    return Encoding(
        {"kind": "numbers", "shape": list(shape), "mean": list(mean), "std": list(std), "reach": REACH},
        [{"name": "x", "type": "image" if is_image else "numbers", "detail": detail}],
        notes,
    )


def encode_pixels(purse: Answers, shape: Sequence[int], n: int) -> Encoding:
    """A scale for each channel if the budget affords it, or else the usual one."""
    scales = [USUAL_PIXEL_SCALE]
    if _affords(purse, PIXELS, shape[0], n):
        edges = list(range(0, 256, PIXEL_BIN))
        histograms = [{"as": "pixel", "position": each, "edges": edges} for each in range(shape[0])]
        answers, _ = counted(purse, "the brightness of the pixels", histograms, PIXELS, n)
        levels = (np.array(edges) + (PIXEL_BIN - 1) / 2) / 255
        scales = [_pixel_scale(levels, np.array(counts[2:])) for counts in answers]
    mean, std = zip(*scales, strict=True)
    return scaled_pixels(shape, mean, std)


def scaled_pixels(shape: Sequence[int], mean: Sequence[float], std: Sequence[float]) -> Encoding:
    centre, spread = (", ".join(f"{value:.4g}" for value in each) for each in (mean, std))
    return Encoding(
        {"kind": "pixels", "shape": list(shape), "maximum": 255, "mean": list(mean), "std": list(std)},
        [
            {
                "name": "image",
                "type": "image",
                "detail": f"{sides(shape)}, (pixel / 255 − {centre}) / {spread}",
            }
        ],
    )


def sides(shape: Sequence[int]) -> str:
    return "×".join(map(str, shape))


def _affords(purse: Answers, effort: Effort, histograms: int, n: int) -> bool:
    return effort.noise(purse.budget, histograms, n) <= effort.rough * n


def _pooled_scale(purse: Answers, n: int) -> tuple[float, float]:
    (found,) = sketch(purse, [{"as": "number", "position": None}], n)
    if not found.bins:
        raise UserError(
            "The noisy counts do not show how large the numbers are: there are too few rows, or most values "
            "are NaN. Set dataset.mean and dataset.std, which costs nothing."
        )
    return found.moments()


def _pixel_scale(levels: np.ndarray, counts: np.ndarray) -> tuple[float, float]:
    # Negative counts are kept. Without them, the noise in the empty bins would widen every scale.
    shares = counts / max(counts.sum(), 1)
    mean = float(np.clip(shares @ levels, 0, 1))
    return mean, float(np.clip(shares @ (levels - mean) ** 2, SMALLEST_PIXEL_STD**2, 0.25) ** 0.5)
