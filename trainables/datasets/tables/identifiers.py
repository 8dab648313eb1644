"""Detect identifier columns. They teach a model nothing, and a repeated one weakens what ε means."""

import re
from collections.abc import Iterable

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from trainables.datasets.tables.cells import NO_VALUE, is_text, may_contain, values_only
from trainables.datasets.tables.sheet import Sheet

OWNERS = "patient|person|user|customer|client|member|subject|student|employee|account|record|case|row"
NAME = re.compile(
    rf"\b(id|uid|uuid|guid|identifier|ssn|mrn|e ?mail|({OWNERS}) ?(id|no|nr|nbr|num|number|key|code))\b"
    rf"|^(index|key|unnamed 0|index level 0|row ?names?|{OWNERS})$"
)
# Format 1 knows only `NAME`, and the types that it gave its columns must not change.
_PEOPLE = (
    "patient|person|user|customer|client|member|subject|student|employee|participant|respondent|volunteer"
    "|donor|applicant|passenger|resident|pupil|child"
)
_ASSOCIATES = "mother|father|parent|spouse|owner|author|doctor|physician|nurse|teacher|manager|contact"
ID_WORDS = "id|uid|uuid|guid|identifier|no|nr|nbr|num|number|key|code"
# The person whom a row is about.
_PERSON = re.compile(
    rf"\b({_PEOPLE}|account|nhs|passport|social security|(tele)?phone|mobile) ?({ID_WORDS})$"
    rf"|\b({_PEOPLE}|first|last|given|family|maiden|full|sur|fore|nick) ?name$|\bname of (the )?({_PEOPLE})$"
    rf"|^(({_PEOPLE}) ?)?e ?mail( ?addr(ess)?)?$|\b(ssn|mrn)$"
    r"|^(id|uid|uuid|guid|identifier|patient|person|participant|respondent)$"
)
# Perhaps that person, or someone else.
_SOMEONE = re.compile(
    rf"\b({_ASSOCIATES}|middle|f|l) ?name$|\b({_ASSOCIATES}) ?({ID_WORDS})$"
    r"|^(names?|pid|login|(tele)?phone|address|donor|applicant|passenger|pupil)$"
)
ANSWERS = frozenset({"yes", "no", "y", "n", "true", "false", "t", "f", "0", "1"})
EMAIL = r"[^\s@]+@[^\s@]+\.\pL{2,}"
NOT_PER_PERSON = (
    "Identifiers repeat in this table. ε is per row, not per person: someone with several rows has less "
    "protection than it states."
)
SHARED_BY_PEOPLE = (
    "Several people share a value of another identifier in this table. Whoever or whatever that identifies "
    "has less protection than ε states."
)


def is_identifier_name(name: str) -> bool:
    return bool(NAME.search(words_of(name)))


def is_identifying_name(name: str) -> bool:
    """Whether a column is named like an identifier, or like anyone's name or contact details."""
    return is_identifier_name(name) or names_a_person(name) or bool(_SOMEONE.search(words_of(name)))


def names_a_person(name: str) -> bool:
    """Whether a column's name shows that it says whose each row is, however few its values are."""
    return bool(_PERSON.search(words_of(name)))


def non_identifiers(name: str, markers: Iterable[str]) -> frozenset[str]:
    """The folded cells that identify nobody. `email` may hold yes and no, but `user_id` may be 0 or 1."""
    answers = () if re.search(f"({ID_WORDS})$", words_of(name)) else ANSWERS
    return NO_VALUE.union(markers, answers)


def words_of(name: str) -> str:
    """In lower case, with a space between them."""
    return " ".join(filter(None, re.split(r"[\W_]+|(?<=[a-z])(?=[A-Z])", name))).lower()


def are_emails(cells: pa.ChunkedArray) -> np.ndarray:
    if not may_contain(cells, b"@"):
        return np.zeros(len(cells), dtype=bool)
    return pc.match_substring_regex(cells, EMAIL).fill_null(False).to_numpy()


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
