"""How arrays of numbers become inputs."""

from typing import Literal, Self

import numpy as np
import torch

from trainables.config.schema import Record
from trainables.config.task import Task
from trainables.datasets.scales import LARGEST, REACH, check_scale_length, mean_and_std
from trainables.errors import UserError
from trainables.rows import TensorRows

SMALLEST_IMAGE = 8
VALUES_AT_ONCE = 2**22


class Numbers(Record):
    """Rows of `shape` become (value − mean) / std, clipped to ±`reach`, with 0 for NaN.

    Images have a mean and std for each channel; other rows have one for each position on the last axis.
    """

    kind: Literal["numbers"] = "numbers"
    shape: tuple[int, ...]
    mean: tuple[float, ...] = (0.0,)
    std: tuple[float, ...] = (1.0,)
    reach: float = LARGEST

    def scaled(self, task: Task, validation: np.ndarray) -> Self:
        """With the declared mean and std, or else those of the validation rows."""
        mean, std = task.dataset.mean, task.dataset.std
        is_image = len(self.shape) == 3
        if mean is None or std is None:
            if task.features:
                return self
            measured = [
                mean_and_std(part.ravel()) for part in np.moveaxis(validation, 1 if is_image else -1, 0)
            ]
            mean, std = zip(*measured, strict=True)
        check_scale_length(mean, std, self.shape[0 if is_image else -1], "channel" if is_image else "column")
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
