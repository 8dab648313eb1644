"""How pixels become inputs."""

from typing import Literal

import numpy as np
import torch

from trainables.datasets.storage import ScaledRows
from trainables.schema import Record


class Pixels(Record):
    """Images of `shape` (channels, height, width) become (pixel / maximum − mean) / std."""

    kind: Literal["pixels"] = "pixels"
    shape: tuple[int, int, int]
    maximum: float = 255
    mean: tuple[float, ...] = (0.0,)
    std: tuple[float, ...] = (1.0,)

    def rows(self, pixels: np.ndarray, targets: np.ndarray) -> ScaledRows:
        centre, spread = (torch.tensor(each).view(-1, 1, 1) * self.maximum for each in (self.mean, self.std))
        return ScaledRows(torch.from_numpy(pixels), torch.from_numpy(targets).long(), centre, spread)

    def describe(self) -> dict[str, str]:
        mean, std = (", ".join(f"{value:.4g}" for value in each) for each in (self.mean, self.std))
        detail = f"{'×'.join(map(str, self.shape))}, (pixel / {self.maximum:g} − {mean}) / {std}"
        return {"name": "image", "type": "image", "detail": detail}
