"""What the search assumes before it has results."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

from search_spaces.sweep_file import SweepFile


@dataclass(frozen=True)
class Priors:
    drift: float  # of a good config; coordinates.py defines drift
    steps: int  # larger batches drown less in noise, until too few steps are left to learn in
    shares: Mapping[str, float]  # where good values lie in their range; other settings are drawn uniformly
    # The first trials, each as its place in the window and its multiple of `drift`.
    opening: tuple[tuple[float, float], ...]
    trials_per_method: int  # the least that each gets
    smoothed: bool  # whether scores are taken to be noisy


_SHARES = {"p": 0.8, "p_fraction": 0.8, "ema": 0.8}
# A sweep keeps those of its format, so that a seeded one chooses the trials that it always did.
PRIORS = {
    1: Priors(0.2, 250, _SHARES | {"gamma": 0.5}, ((1, 1), (0, 1), (0.5, 2.5), (0.5, 0.4)), 0, False),
    2: Priors(0.13, 320, _SHARES | {"gamma": 0.85}, ((0.5, 1), (0, 1), (1, 2), (0.25, 0.6)), 3, True),
}
_DRIFT_WITH_HATS = 0.25


def priors_for(sweep: SweepFile) -> Priors:
    priors = PRIORS[sweep.format]
    if drift := pretrained_drift(sweep):
        # Fine-tuning needs few steps, and too much drift wrecks it at any budget.
        return replace(priors, drift=drift, steps=80, opening=((0.5, 1), (0, 1), (1, 1), (0.25, 0.6)))
    return replace(priors, drift=_DRIFT_WITH_HATS) if sweep.dataset.pieces else priors


def pretrained_drift(sweep: SweepFile) -> float | None:
    """Pretrained weights must stay near where they are, and adapters nearly so."""
    if sweep.model and sweep.model.hf:
        return 0.06 if sweep.model.lora or "lora" in sweep.space.model else 0.01
    return None
