"""Fixed features of a fit's rows. A row that gives bad ones harms only itself."""

import numpy as np
import torch

from trainables.basics.packing import Packing
from trainables.config.model import FeatureSpec
from trainables.datasets.featurised import ROWS_AT_ONCE, cached_features, outside_0_to_1
from trainables.features import Extractor
from trainables.rows import Rows


def featurised(
    spec: FeatureSpec | None, rows: Rows, usable: np.ndarray, packing: Packing | None = None
) -> tuple[Rows, np.ndarray]:
    """What `Source.encoded` returns. `usable` is a mask, and loses the rows whose features are not finite."""
    if spec and len(rows):
        shape = tuple(rows.take(torch.tensor([0]))[0].shape[1:])
        rows = cached_features(spec, rows, lambda: Extractor(spec, shape, packing), show_progress=False)
        usable = usable & finite(rows.inputs)
    return rows, np.flatnonzero(usable)


def suited(spec: FeatureSpec | None, inputs: torch.Tensor) -> np.ndarray:
    """For each row, whether it is finite, and has pixels from 0 to 1 if a backbone is to take it."""
    if spec and spec.backbone and inputs.ndim == 4:
        outside = torch.cat([outside_0_to_1(part.float()) for part in inputs.split(ROWS_AT_ONCE)])
        return finite(inputs) & ~outside.numpy()
    return finite(inputs)


def unread_rows(spec: FeatureSpec | None, *faults: str) -> str:
    """For `Outline.details["unread"]`: what follows their noisy count, if many rows have these faults."""
    if spec and spec.name == "timm":
        faults = (*faults, f"have pixels outside 0 to 1, which {spec.title} needs")
    return f"rows cannot be used: they {', or '.join(faults)}. `d2p2 plan` takes an exact look."


def finite(inputs: torch.Tensor) -> np.ndarray:
    """For each row, whether all its values are."""
    parts = inputs[..., None].split(ROWS_AT_ONCE)
    return torch.cat([part.isfinite().flatten(1).all(dim=1) for part in parts]).numpy()
