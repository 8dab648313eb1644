"""How pixels become inputs."""

from typing import Literal, Self

import numpy as np
import torch

from trainables.config.schema import Record
from trainables.config.task import Task
from trainables.datasets.scales import check_scale_length
from trainables.datasets.storage import ScaledRows

SMALLEST_STD = 0.02


class Pixels(Record):
    """Images of `shape` (channels, height, width) become (pixel / maximum − mean) / std."""

    kind: Literal["pixels"] = "pixels"
    shape: tuple[int, int, int]
    maximum: float = 255
    mean: tuple[float, ...] = (0.0,)
    std: tuple[float, ...] = (1.0,)

    def scaled(self, task: Task, validation: np.ndarray) -> Self:
        """With the declared mean and std, or else those of each channel of the validation images."""
        mean, std = task.dataset.mean, task.dataset.std
        if mean is None or std is None:
            if task.features:
                return self
            levels = np.arange(256) / self.maximum
            counts = [
                sum(np.bincount(x.ravel(), minlength=256) for x in c) for c in validation.swapaxes(0, 1)
            ]
            mean = tuple(float(np.average(levels, weights=count)) for count in counts)
            std = tuple(
                max(float(np.average((levels - centre) ** 2, weights=count)) ** 0.5, SMALLEST_STD)
                for centre, count in zip(mean, counts, strict=True)
            )
        check_scale_length(mean, std, self.shape[0], "channel")
        return self.model_copy(update={"mean": mean, "std": std})

    def rows(self, pixels: np.ndarray, targets: np.ndarray) -> ScaledRows:
        centre, spread = (torch.tensor(each).view(-1, 1, 1) * self.maximum for each in (self.mean, self.std))
        return ScaledRows(torch.from_numpy(pixels), torch.from_numpy(targets).long(), centre, spread)

    def describe(self) -> dict[str, str]:
        mean, std = (", ".join(f"{value:.4g}" for value in each) for each in (self.mean, self.std))
        detail = f"{'×'.join(map(str, self.shape))}, (pixel / {self.maximum:g} − {mean}) / {std}"
        return {"name": "image", "type": "image", "detail": detail}
