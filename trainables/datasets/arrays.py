"""Standardise arrays of numbers and of pixels. `Numbers` and `Pixels` are saved with the model."""

from typing import Literal, Self

import numpy as np
import torch

from trainables.basics.spelling import listed
from trainables.config.schema import Record
from trainables.config.task import Task
from trainables.datasets.sharing import Sharing, rounded
from trainables.datasets.storage import ScaledRows
from trainables.errors import UserError
from trainables.rows import TensorRows

REACH = 5.0  # Scaled values are clipped to this many standard deviations.
LARGEST = 1e30  # Unscaled values are clipped to this, which float32 can hold.
SMALLEST_PIXEL_STD = 0.02  # A nearly constant channel is not blown up.
USUAL_PIXEL_SCALE = (0.5, 0.25)  # the mean and std where too few images are held out
SMALLEST_IMAGE = 8  # A smaller square is taken for a matrix of numbers.
VALUES_AT_ONCE = 2**22  # Scaling makes a float64 copy of this many.


class Numbers(Record):
    """Rows of `shape` become (value − mean) / std, clipped to ±`reach`, with 0 for NaN.

    Images have a mean and std for each channel; other rows have one for each position on the last axis.
    """

    kind: Literal["numbers"] = "numbers"
    shape: tuple[int, ...]
    mean: tuple[float, ...] = (0.0,)
    std: tuple[float, ...] = (1.0,)
    reach: float = LARGEST

    def scaled(self, task: Task, held_out: np.ndarray, warnings: list[str]) -> Self:
        """With the declared mean and std, or else those of the held-out rows."""
        mean, std = task.dataset.mean, task.dataset.std
        is_image = len(self.shape) == 3
        if mean is None or std is None:
            if task.wants_pixels:
                return self
            columns = np.moveaxis(held_out, 1 if is_image else -1, 0)
            if sharing := Sharing.of(task.dataset):
                scales = _shared_scales(columns, sharing, warnings)
            else:
                scales = [mean_and_std(column.ravel()) for column in columns]
            mean, std = zip(*scales, strict=True)
        _check_scale_length(mean, std, self.shape[0 if is_image else -1], "channel" if is_image else "column")
        return self.model_copy(update={"mean": mean, "std": std, "reach": REACH})

    def rows(self, values: np.ndarray, targets: np.ndarray) -> TensorRows:
        mean, std = (np.reshape(v, (-1, 1, 1) if len(self.shape) == 3 else -1) for v in (self.mean, self.std))
        inputs = np.empty(values.shape, dtype=np.float32)
        step = max(1, VALUES_AT_ONCE // int(np.prod(self.shape)))
        for start in range(0, len(values), step):
            with np.errstate(over="ignore"):
                scaled = (values[start : start + step] - mean) / std
            inputs[start : start + step] = np.nan_to_num(scaled.clip(-self.reach, self.reach))
        return TensorRows(torch.from_numpy(inputs), torch.from_numpy(targets))

    def describe(self) -> dict[str, str]:
        detail = "×".join(map(str, self.shape)) + (", standardised" if self.reach == REACH else "")
        return {"name": "x", "type": "image" if len(self.shape) == 3 else "numbers", "detail": detail}


class Pixels(Record):
    """Images of `shape` (channels, height, width) become (pixel / maximum − mean) / std."""

    kind: Literal["pixels"] = "pixels"
    shape: tuple[int, int, int]
    maximum: float = 255
    mean: tuple[float, ...] = (0.0,)
    std: tuple[float, ...] = (1.0,)

    def scaled(self, task: Task, held_out: np.ndarray, warnings: list[str]) -> Self:
        """With the declared mean and std, or else those of each channel of the held-out images."""
        mean, std = task.dataset.mean, task.dataset.std
        if mean is None or std is None:
            if task.wants_pixels:
                return self
            levels, sharing = np.arange(256) / self.maximum, Sharing.of(task.dataset)
            channels = held_out.swapaxes(0, 1)
            if sharing is None:
                scales = [_exact_pixel_scale(channel, levels) for channel in channels]
            elif sharing.has_spread(np.ones(len(held_out), dtype=bool)):
                scales = [_shared_pixel_scale(channel, levels, sharing) for channel in channels]
            else:
                scales = [USUAL_PIXEL_SCALE] * len(channels)
                warnings.append(
                    "Too few images are held out to take a scale from them, so a usual one is used. "
                    "To choose, set dataset.mean and dataset.std."
                )
            mean, std = zip(*scales, strict=True)
        _check_scale_length(mean, std, self.shape[0], "channel")
        return self.model_copy(update={"mean": mean, "std": std})

    def rows(self, pixels: np.ndarray, targets: np.ndarray) -> ScaledRows:
        centre, spread = (torch.tensor(each).view(-1, 1, 1) * self.maximum for each in (self.mean, self.std))
        return ScaledRows(
            torch.from_numpy(pixels),
            torch.from_numpy(targets.astype(np.int64) if targets.dtype.kind != "f" else targets),
            centre,
            spread,
        )

    def describe(self) -> dict[str, str]:
        mean, std = (", ".join(f"{value:.4g}" for value in each) for each in (self.mean, self.std))
        detail = f"{'×'.join(map(str, self.shape))}, (pixel / {self.maximum:g} − {mean}) / {std}"
        return {"name": "image", "type": "image", "detail": detail}


def channels_first(title: str, values: np.ndarray, channels: int | None) -> np.ndarray:
    """Rows of numbers, with any images as (rows, channels, height, width). Only type and shape decide."""
    if values.dtype.kind not in "biuf":
        raise UserError(f"{title} holds {values.dtype}, not numbers. Save text and dates as a CSV table.")
    if values.ndim == 0 or values.size == 0:
        raise UserError(f"{title} has shape {values.shape}, so it holds no rows.")
    if values.ndim == 1:
        values = values[:, None]
    elif values.ndim == 3:
        is_square = values.shape[1] == values.shape[2] >= SMALLEST_IMAGE
        if channels or is_square or values.dtype == np.uint8:
            values = values[:, None]
    elif values.ndim == 4:
        counts = (channels,) if channels else (1, 2, 3, 4)
        if values.shape[3] in counts and values.shape[1] not in counts:
            values = np.ascontiguousarray(values.transpose(0, 3, 1, 2))
    if channels and (values.ndim != 4 or values.shape[1] != channels):
        raise UserError(f"{title} has shape {values.shape}, which is not of images with {channels} channels.")
    return values


def mean_and_std(values: np.ndarray) -> tuple[float, float]:
    """The mean and std without NaNs, and with the 1% at each end clipped, so that no outlier decides them."""
    values = np.sort(values[~np.isnan(values)].astype(np.float64)).clip(-LARGEST, LARGEST)
    if not len(values):
        return 0.0, 1.0
    tail = max(1, len(values) // 100) if len(values) >= 10 else 0
    for candidate in (values.clip(values[tail], values[-1 - tail]), values):
        if candidate[0] < candidate[-1]:
            return float(candidate.mean()), float(candidate.std())
    return float(values[0]), max(abs(float(values[0])), 1.0)


def _shared_scales(columns: np.ndarray, sharing: Sharing, warnings: list[str]) -> list[tuple[float, float]]:
    scales, rough = [], []
    for position, column in enumerate(columns):
        values = column.astype(np.float64).clip(-LARGEST, LARGEST).reshape(len(column), -1)
        scales.append(sharing.scale(values) or (0.0, 1.0))
        if not sharing.has_spread(~np.isnan(values).all(axis=1)):
            rough.append(str(position))
    if rough:
        warnings.append(
            f"Too few held-out rows have a value in the column or channel {listed(rough)} to take a scale "
            "from them, so it is rough. Set dataset.mean and dataset.std, or raise `validation`."
        )
    return scales


def _exact_pixel_scale(images: np.ndarray, levels: np.ndarray) -> tuple[float, float]:
    counts = sum(np.bincount(image.ravel(), minlength=256) for image in images)
    mean = float(np.average(levels, weights=counts))
    return mean, max(float(np.average((levels - mean) ** 2, weights=counts)) ** 0.5, SMALLEST_PIXEL_STD)


def _shared_pixel_scale(images: np.ndarray, levels: np.ndarray, sharing: Sharing) -> tuple[float, float]:
    """From each image's own mean and variance, with the extreme ones clipped."""
    shares = np.stack([np.bincount(image.ravel(), minlength=256) / image.size for image in images])
    means = shares @ levels
    variances = (shares @ levels**2 - means**2).clip(0)
    means, variances = sharing.clipped(means), sharing.clipped(variances)
    return rounded(float(means.mean()), max(float(variances.mean() + means.var()) ** 0.5, SMALLEST_PIXEL_STD))


def _check_scale_length(mean: tuple[float, ...], std: tuple[float, ...], count: int, unit: str) -> None:
    if not {len(mean), len(std)} <= {1, count}:
        raise UserError(
            f"dataset.mean and dataset.std each need one value, or one for each {unit} ({count})."
        )
