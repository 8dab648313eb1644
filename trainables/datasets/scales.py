"""The centre and spread of numbers, measured so that an outlier cannot flatten the rest."""

import numpy as np

from trainables.errors import UserError

# Scaled values are clipped to this many standard deviations.
REACH = 5.0
LARGEST = 1e30


def mean_and_std(values: np.ndarray) -> tuple[float, float]:
    """Of the values that are not NaN, with the 1% at each end pulled in to their nearest neighbour."""
    values = np.sort(values[~np.isnan(values)].astype(np.float64)).clip(-LARGEST, LARGEST)
    if not len(values):
        return 0.0, 1.0
    tail = max(1, len(values) // 100) if len(values) >= 10 else 0
    for candidate in (values.clip(values[tail], values[-1 - tail]), values):
        if candidate[0] < candidate[-1]:
            return float(candidate.mean()), float(candidate.std())
    return float(values[0]), max(abs(float(values[0])), 1.0)


def check_scale_length(mean: tuple[float, ...], std: tuple[float, ...], count: int, unit: str) -> None:
    if not {len(mean), len(std)} <= {1, count}:
        raise UserError(
            f"dataset.mean and dataset.std each need one value, or one for each {unit} ({count})."
        )
