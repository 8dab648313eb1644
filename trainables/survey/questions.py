"""What the survey may know: a source's outline, which is public, and the purse's answers."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple, Protocol

from trainables.accounting.releases import Price

Reading = dict[str, Any]
"""One number or text that a source reads from each row, such as {"as": "number", "column": "age"}."""

Histogram = dict[str, Any]
"""A `Reading` with its bins. With `edges`, they are: missing, below the first edge, and from each edge on.
With `among`, there is one for each of those texts."""

# The chance that any value that just one unit holds is named, even if every unit has such a value.
_ANY_SLIP = 1e-4
_NAMING_DELTA = 0.1  # the most that one release of names may take of the purse's δ


@dataclass(frozen=True)
class Outline:
    """What is public of a source: its format, header and shape. No single row may decide any of it."""

    kind: Literal["table", "numbers", "pixels", "images", "given"]
    classes: tuple[str, ...] | None = None  # if the user or the dataset names them
    label: str | None = None
    columns: tuple[str, ...] = ()  # those of a table that may be inputs, as the file spells them
    details: dict[str, Any] = field(default_factory=dict)  # whatever else the kind's survey needs
    notes: tuple[str, ...] = ()


class Answers(Protocol):
    """The purse, as the survey sees it."""

    @property
    def outline(self) -> Outline: ...

    @property
    def budget(self) -> Price:
        """What there was to spend when this survey began."""

    def counts(self, what: str, histograms: Sequence[Histogram], mu: float) -> list[list[int]]:
        """Each bin's count of units, with noise √len(histograms)/μ."""

    def common(self, what: str, readings: Sequence[Reading], price: Price) -> list[dict[str, int]]:
        """For each reading, the texts whose noisy count of units passes a threshold."""


class Effort(NamedTuple):
    """What a question is worth: its `usual` share of μ², unless that is too much or too little."""

    usual: float
    most: float
    rough: float  # up to `most` is spent to bring the noise down to this share of n
    fine: float  # nothing is spent to bring it below this share of n

    def noise(self, budget: Price, histograms: int, n: float) -> float:
        usual, least = (math.sqrt(histograms / share) / budget.mu for share in (self.usual, self.most))
        return max(self.fine * n, min(usual, max(self.rough * n, least)))


def counted(
    purse: Answers, what: str, histograms: Sequence[Histogram], effort: Effort, n: float
) -> tuple[list[list[int]], float]:
    """The noisy counts, and the standard deviation of their noise."""
    noise = effort.noise(purse.budget, len(histograms), n)
    return purse.counts(what, histograms, math.sqrt(len(histograms)) / noise), noise


def by_owner(outline: Outline, reading: Reading) -> Reading:
    """A reading for `common`. Where a column says whose each row is, one person's rows count once."""
    return reading | {"once_each": True} if outline.details.get("owners") else reading


def naming_price(budget: Price, histograms: int, effort: Effort, n: float) -> Price:
    mu = math.sqrt(histograms) / effort.noise(budget, histograms, n)
    return Price(mu, min(_NAMING_DELTA * budget.delta, _ANY_SLIP / n))
