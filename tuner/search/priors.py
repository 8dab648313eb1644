"""What the search assumes before it has results."""

from collections.abc import Mapping
from dataclasses import dataclass


@dataclass(frozen=True)
class Priors:
    drift: float  # of a good config; coordinates.py defines drift
    steps: int  # larger batches drown less in noise, until too few steps are left to learn in
    shares: Mapping[str, float]  # where good values lie in their range; other settings are drawn uniformly
    opening: tuple[
        tuple[float, float], ...
    ]  # the first trials: (where in the window, the multiple of `drift`)
    trials_per_method: int  # the least that each gets
    smoothed: bool  # whether scores are taken to be noisy


_SHARES = {"p": 0.8, "p_fraction": 0.8, "ema": 0.8}
# A sweep keeps those of its format, so that a seeded one chooses the trials that it always did.
PRIORS = {
    1: Priors(0.2, 250, _SHARES | {"gamma": 0.5}, ((1, 1), (0, 1), (0.5, 2.5), (0.5, 0.4)), 0, False),
    2: Priors(0.13, 320, _SHARES | {"gamma": 0.85}, ((0.5, 1), (0, 1), (1, 2), (0.25, 0.6)), 3, True),
}
