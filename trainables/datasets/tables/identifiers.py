"""Detect identifier columns. They teach a model nothing, and a repeated one weakens what ε means."""

import re

import numpy as np

from trainables.datasets.tables.cells import is_text, values_only
from trainables.datasets.tables.sheet import Sheet

OWNERS = "patient|person|user|customer|client|member|subject|student|employee|account|record|case|row"
NAME = re.compile(
    rf"\b(id|uid|uuid|guid|identifier|ssn|mrn|e ?mail|({OWNERS}) ?(id|no|nr|nbr|num|number|key|code))\b"
    rf"|^(index|key|unnamed 0|index level 0|row ?names?|{OWNERS})$"
)
NOT_PER_PERSON = (
    "Identifiers repeat in this table. ε is per row, not per person: someone with several rows has less "
    "protection than it states."
)
SHARED_BY_PEOPLE = (
    "Several people share a value of another identifier in this table. Whoever or whatever that identifies "
    "has less protection than ε states."
)


def is_identifier_name(name: str) -> bool:
    words = re.split(r"[\W_]+|(?<=[a-z])(?=[A-Z])", name)
    return bool(NAME.search(" ".join(filter(None, words)).lower()))


def counts_rows(values: np.ndarray) -> bool:
    """Whether these are whole numbers that only rise, as row numbers do."""
    return len(values) >= 10 and bool((np.diff(values) > 0).all() and (values % 1 == 0).all())


def repeats_warning(sheet: Sheet, name: str, markers: tuple[str, ...]) -> list[str]:
    codes = _codes(sheet, name, markers)
    most = int(np.bincount(codes[codes >= 0], minlength=1).max())
    if most < 2:
        return []
    return [
        f"Values of {name!r} repeat, up to {most:,} times. ε is per row, not per person: someone with "
        f"several rows has less protection than it states. For ε per person, set dataset.person to {name!r}."
    ]


def shared_warning(sheet: Sheet, name: str, markers: tuple[str, ...], people: np.ndarray) -> list[str]:
    """Under `dataset.person`, an identifier may repeat within one person's rows, but not across people."""
    codes = _codes(sheet, name, markers)
    numbers, person = np.unique(people, return_inverse=True)
    once_each = np.unique((codes * len(numbers) + person)[codes >= 0]) // len(numbers)
    most = int(np.bincount(once_each, minlength=1).max())
    if most < 2:
        return []
    return [
        f"Up to {most:,} people share a value of {name!r}. ε is for each value of dataset.person: if "
        f"{name!r} is what needs protecting, make that the person."
    ]


def _codes(sheet: Sheet, name: str, markers: tuple[str, ...]) -> np.ndarray:
    """A number for each row's value, or -1 if it has none."""
    cells = sheet.column(name)
    cells = values_only(cells, markers) if is_text(cells) else cells
    return cells.combine_chunks().dictionary_encode().indices.fill_null(-1).to_numpy().astype(np.int64)
