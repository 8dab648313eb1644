"""A release is one look at the rows, with its price (μ, δ). A fit's ledger and statement list them all.

The price bounds the release's privacy curve, for adding a unit and for removing one, at every ε ≥ 0:

    δ(ε) ≤ δ + (1 − δ)·δ_μ(ε),  where  δ_μ(ε) = Φ(μ/2 − ε/μ) − e^ε·Φ(−μ/2 − ε/μ).

A unit is a row or, with `dataset.person`, all the rows of one person.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from statistics import NormalDist
from typing import Any, Literal, NamedTuple

from trainables.accounting.plan import Plan

Stage = Literal["survey", "trial", "score", "model"]


class Price(NamedTuple):
    mu: float
    delta: float = 0.0


@dataclass(frozen=True)
class Release:
    """`mechanism` has all that is needed to work out the price again. `answer` is None until it is taken."""

    what: str
    stage: Stage
    mu: float
    delta: float
    mechanism: dict[str, Any]
    question: Any = None  # what the survey asked
    trial: int | None = None
    answer: Any = None


def total(releases: Iterable[Release]) -> Price:
    """Prices add in μ², and in δ."""
    paid = list(releases)
    return Price(math.sqrt(math.fsum(each.mu**2 for each in paid)), math.fsum(each.delta for each in paid))


def gaussian(histograms: int, mu: float) -> dict[str, Any]:
    """Noise on every bin of some histograms. A unit adds 1 to one bin of each, so Δ = √histograms."""
    sensitivity = math.sqrt(histograms)
    return {"kind": "gaussian", "sensitivity": sensitivity, "noise": sensitivity / mu}


def thresholded(histograms: int, price: Price) -> dict[str, Any]:
    """The same for histograms whose bins are the values that occur. Only counts above a threshold are shown.

    A value that one unit alone holds has a count of 1, and passes with probability δ/histograms. Unless one
    of that unit's values does, the release is a function of the Gaussian mechanism on the other bins.
    """
    counts = gaussian(histograms, price.mu)
    threshold = 1 - counts["noise"] * NormalDist().inv_cdf(price.delta / histograms)
    return counts | {"kind": "threshold", "histograms": histograms, "threshold": math.ceil(threshold)}


def training(method: str, plan: Plan, epochs: int, held_out: float, mu: float) -> dict[str, Any]:
    """A run's noisy steps. With `held_out`, a secret coin gives each unit that chance to be scored instead.

    Such a unit meets the noise of the score, and any other meets that of the training. None meets both, so
    the score costs nothing more.
    """
    return {
        "kind": "training",
        "method": method,
        "sampling_probability": plan.q,
        "steps_per_epoch": plan.steps_per_epoch,
        "noise_multipliers": [plan.sigma_in(epoch) for epoch in range(1, epochs + 1)],
        "projection_dimensions": list(plan.dimensions),
        "held_out": {"share": held_out, **gaussian(1, mu)} if held_out else None,
    }
