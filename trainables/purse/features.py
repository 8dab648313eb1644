"""Fixed features of a fit's rows. A row that gives bad ones harms only itself."""

import numpy as np
import torch

from trainables.config.task import FeatureSpec
from trainables.datasets.featurised import ROWS_AT_ONCE, cached_features
from trainables.features import Extractor
from trainables.rows import Rows


def featurised(spec: FeatureSpec | None, rows: Rows, usable: np.ndarray) -> tuple[Rows, np.ndarray]:
    """What `Source.encoded` returns. `usable` is a mask, and loses the rows whose features are not finite."""
    if spec and len(rows):
        shape = tuple(rows.take(torch.tensor([0]))[0].shape[1:])
        rows = cached_features(spec, rows, lambda: Extractor(spec, shape), show_progress=False)
        usable = usable & finite(rows.inputs)
    return rows, np.flatnonzero(usable)


def finite(inputs: torch.Tensor) -> np.ndarray:
    """For each row, whether all its values are."""
    parts = inputs[..., None].split(ROWS_AT_ONCE)
    return torch.cat([part.isfinite().flatten(1).all(dim=1) for part in parts]).numpy()
