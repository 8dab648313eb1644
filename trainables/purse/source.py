"""What the purse needs of each kind of data."""

from collections.abc import Container
from typing import Protocol

import numpy as np

from trainables.rows import Rows
from trainables.survey.findings import Findings
from trainables.survey.questions import Outline, Reading


class Source(Protocol):
    """Rows as they are stored. The guarantee rests on two promises that every source keeps.

    What is read from a row depends on that row, the outline and the arguments alone. And no row can raise an
    error, give a warning or decide a shape: what cannot be read is missing, or is left out.
    """

    outline: Outline
    fingerprint: str  # it could confirm a guess at the rows, so it is for the owner alone
    people: np.ndarray | None  # each row's person, if a person is the unit

    def numbers(self, reading: Reading) -> np.ndarray:
        """One for each row, or NaN."""

    def texts(self, reading: Reading) -> tuple[list[str], np.ndarray]:
        """Some texts, and each row's position among them. A missing value is "".

        Every source has the reading "label". It also has "line", which is "read" for each row, and "unread"
        for each line or file that it left out.
        """

    def encoded(self, findings: Findings) -> tuple[Rows, np.ndarray]:
        """Every row as a model takes it, and the positions of those that have one of the classes."""


def lines(read: int, unread: int = 0) -> tuple[list[str], np.ndarray]:
    """The reading "line"."""
    return ["read", "unread"], np.repeat([0, 1], [read, unread])


def ignored_sets(sets: Container[str]) -> tuple[str, ...]:
    """For `Outline.notes`, if a source brings more sets than "train"."""
    others = [name for key, name in (("val", "validation"), ("test", "test")) if key in sets]
    if not others:
        return ()
    return (f"A fit reads the training rows alone, so the {' and '.join(others)} rows are ignored.",)
