"""The purse: it charges for each look at the rows before the look is taken, and refunds nothing."""

import math
from collections.abc import Callable, Sequence
from dataclasses import asdict
from typing import Any, Protocol

import numpy as np
import torch

from trainables.accounting import releases
from trainables.accounting.releases import Price, Release, total
from trainables.basics.spelling import Vocabulary
from trainables.config.task import Task
from trainables.errors import UserError
from trainables.purse.opening import open_source
from trainables.purse.source import Source
from trainables.survey.questions import Histogram, Outline, Reading
from trainables.training.randomness import Randomness


class Book(Protocol):
    """Where charges and answers are kept. Each is on disk by the time that its method returns."""

    @property
    def releases(self) -> Sequence[Release]: ...

    @property
    def void(self) -> int:
        """How many of the first releases were of other rows or settings. They stay paid for."""

    def charge(self, release: Release) -> None: ...

    def answer(self, number: int, answer: Any) -> None: ...


class Overdrawn(Exception):
    """A fault of ours: whatever asks must keep within what is left."""


class Locked:
    """A task's rows, opened but out of reach. Only a `Purse` or a paid run can look at them."""

    def __init__(self, task: Task) -> None:
        self._source = open_source(task)
        self.outline, self.fingerprint = self._source.outline, self._source.fingerprint


class Purse:
    def __init__(self, rows: Locked, limits: Price, book: Book) -> None:
        self._source, self._limits, self._book = rows._source, limits, book

    @property
    def outline(self) -> Outline:
        return self._source.outline

    @property
    def budget(self) -> Price:
        """What was left when the rows or the settings last changed, or else all."""
        return self.after(self._book.releases[: self._book.void])

    @property
    def left(self) -> Price:
        return self.after(self._book.releases)

    def pay(self, release: Release) -> int:
        """Charge for a release, unless that was done before an interruption. Returns its number."""
        book = self._book
        for number in range(book.void, len(book.releases)):
            if asdict(book.releases[number]) | {"answer": None} == asdict(release):
                return number
        spent = total([*book.releases, release])
        if not (spent.mu <= self._limits.mu and spent.delta <= self._limits.delta and release.delta >= 0):
            raise Overdrawn(f"{release.what} would take the total to {spent}, past {self._limits}.")
        book.charge(release)
        return len(book.releases) - 1

    def counts(self, what: str, histograms: Sequence[Histogram], mu: float) -> list[list[int]]:
        mechanism = releases.gaussian(len(histograms), mu)

        def look() -> list[list[int]]:
            return [noisy(_binned(self._source, each), mechanism["noise"]).tolist() for each in histograms]

        return self._take(Release(what, "survey", mu, 0.0, mechanism, list(histograms)), look)

    def common(self, what: str, readings: Sequence[Reading], price: Price) -> list[dict[str, int]]:
        mechanism = releases.thresholded(len(readings), price)

        def passing(reading: Reading) -> dict[str, int]:
            count = _owner_counts if reading.get("once_each") else _text_counts
            texts, counts = count(self._source, reading)
            # Before rounding, which could lift a count over the threshold.
            counts = counts + _normal(len(counts)) * mechanism["noise"]
            passed = np.flatnonzero(counts > mechanism["threshold"])
            return dict(sorted((texts[each], round(counts[each])) for each in passed))

        release = Release(what, "survey", *price, mechanism, list(readings))
        return self._take(release, lambda: list(map(passing, readings)))

    def _take(self, release: Release, look: Callable[[], Any]) -> Any:
        """A look that was paid for and never answered was seen by nobody, so it is simply taken again."""
        number = self.pay(release)
        if self._book.releases[number].answer is None:
            if number < len(self._book.releases) - 1:  # so it was answered, and a new answer would be unpaid
                raise UserError(f"The ledger has lost the answer to {release.what}. Restore the file.")
            self._book.answer(number, look())
        return self._book.releases[number].answer

    def after(self, paid: Sequence[Release]) -> Price:
        """What these releases leave. It is a hair less, so that rounding cannot overdraw it."""
        spent, keep = total(paid), 1 - 1e-9
        mu = math.sqrt(max(self._limits.mu**2 * keep - spent.mu**2, 0))
        return Price(mu, max(self._limits.delta * keep - spent.delta, 0))


def noisy(counts: np.ndarray, noise: float) -> np.ndarray:
    """Whole numbers, since the low bits of floating-point noise can show what it was added to."""
    return np.rint(counts + noise * _normal(counts.size).reshape(counts.shape)).astype(np.int64)


def one_row_each(people: np.ndarray) -> np.ndarray:
    """The position of one random row of each person."""
    order = np.argsort(Randomness(None).uniform(len(people)))
    return order[np.unique(people[order], return_index=True)[1]]


def _normal(count: int) -> np.ndarray:
    return Randomness(None).normal_like(torch.empty(count + 1, dtype=torch.float64)).numpy()[:count]


def _of_units(source: Source, values: np.ndarray) -> np.ndarray:
    return values if source.people is None else values[one_row_each(source.people)]


def _binned(source: Source, histogram: Histogram) -> np.ndarray:
    """Each unit adds 1 to at most one bin."""
    if edges := histogram.get("edges"):
        values = _of_units(source, source.numbers(histogram))
        bins = np.where(np.isnan(values), 0, 1 + np.searchsorted(edges, values, side="right"))
        return np.bincount(bins, minlength=len(edges) + 2)
    among = histogram["among"]
    texts, counts = _text_counts(source, histogram)
    vocabulary = Vocabulary(among)
    bins = np.array([vocabulary.find(text, len(among)) for text in texts], dtype=np.int64)
    return np.bincount(bins, counts, minlength=len(among) + 1)[:-1]


def _text_counts(source: Source, reading: Reading) -> tuple[list[str], np.ndarray]:
    """Each text that a unit has, once, and how many units have it."""
    texts, codes = source.texts(reading)
    found: dict[str, int] = {}
    counts = np.bincount(_of_units(source, codes), minlength=len(texts))
    for text, count in zip(texts, counts.tolist(), strict=True):
        if count:
            found[text] = found.get(text, 0) + count
    return list(found), np.array(list(found.values()), dtype=np.float64)


def _owner_counts(source: Source, reading: Reading) -> tuple[list[str], np.ndarray]:
    """The same where a row is the unit, but rows that share a text and an id count once.

    A row still adds at most 1 to one count, and a text that it alone has counts 1. So it is for each column
    of ids, and hence for the least of their counts, and the price is that of counting rows.
    """
    assert source.people is None
    texts, rows = _merged(*source.texts(reading))
    counts = np.bincount(rows, minlength=len(texts))
    for name in source.outline.details["owners"]:
        ids, owner = _merged(*source.texts({"as": "owner", "column": name}))
        if "" in ids:  # each row with no id is someone else's
            owner = np.where(owner == ids.index(""), len(ids) + np.arange(len(owner)), owner)
        once_each = np.unique(owner * len(texts) + rows) % len(texts)
        counts = np.minimum(counts, np.bincount(once_each, minlength=len(texts)))
    present = np.flatnonzero(counts)
    return [texts[each] for each in present], counts[present].astype(np.float64)


def _merged(texts: list[str], codes: np.ndarray) -> tuple[list[str], np.ndarray]:
    """Each text once, and each row's position among those."""
    positions: dict[str, int] = {}
    merged = np.array([positions.setdefault(text, len(positions)) for text in texts], dtype=np.int64)
    return list(positions), merged[codes]
