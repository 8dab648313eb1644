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


def is_identifier_name(name: str) -> bool:
    words = re.split(r"[\W_]+|(?<=[a-z])(?=[A-Z])", name)
    return bool(NAME.search(" ".join(filter(None, words)).lower()))


def counts_rows(values: np.ndarray) -> bool:
    """Whether these are whole numbers that only rise, as row numbers do."""
    return len(values) >= 10 and bool((np.diff(values) > 0).all() and (values % 1 == 0).all())


def repeats_warning(sheet: Sheet, name: str, markers: tuple[str, ...]) -> list[str]:
    cells = sheet.column(name)
    cells = (values_only(cells, markers) if is_text(cells) else cells).drop_null()
    most = int(np.bincount(cells.combine_chunks().dictionary_encode().indices.to_numpy(), minlength=1).max())
    if most < 2:
        return []
    return [
        f"Values of {name!r} repeat, up to {most:,} times. ε is per row, not per person: someone with "
        "several rows has less protection than it states. For ε per person, keep one row for each."
    ]
