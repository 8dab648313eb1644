"""Find which rows are one person's, so that what they repeat does not pass for common."""

import re
from collections.abc import Iterable, Sequence

import numpy as np
import pyarrow as pa

from trainables.basics.spelling import fold, number_in
from trainables.config.dataset import DatasetSpec
from trainables.datasets.persons import person_numbers
from trainables.datasets.tables.cells import NO_VALUE, distinct, is_text
from trainables.datasets.tables.identifiers import (
    ID_WORDS,
    are_emails,
    is_identifying_name,
    names_a_person,
    non_identifiers,
    words_of,
)
from trainables.datasets.tables.sheet import Sheet, name_key
from trainables.errors import UserError

# An identifier of places or kinds, such as site_id, is a category if it has no more values than this.
MOST_GROUPS = 20
GROUPS = re.compile(
    r"\b(site|cent(er|re)|hospital|clinic|ward|school|store|shop|branch|department|dept|region|country|state"
    r"|city|product|plan|group|arm|cohort|batch|class|category|type|kind|status|source|domain|count)"
    rf"( ({ID_WORDS}))?$|^(index|key|row|record|account)$"
)
# Another, such as `customer` or `sensor_id`, needs more values than this to stand for people.
MOST_KINDS = 5


def identifies(sheet: Sheet, name: str, markers: Iterable[str]) -> bool:
    """Whether a column's name, or its email addresses, show that its values may be people's."""
    cells = _cells(sheet, name)
    if is_text(cells) and (emails := are_emails(cells)).any():
        texts, codes = distinct(cells)
        absent = non_identifiers(name, markers)
        if 2 * emails.sum() > np.array([fold(text) not in absent for text in texts])[codes].sum():
            return True
    if not is_identifying_name(name):
        return False
    values = set(map(fold, distinct(cells)[0])) - non_identifiers(name, markers)
    if names_a_person(name):
        return bool(values)
    are_measurements = 2 * sum(number_in(value) % 1 > 0 for value in values) > len(values)
    return not are_measurements and len(values) > (MOST_GROUPS if GROUPS.search(words_of(name)) else 0)


def stands_for_people(sheet: Sheet, name: str, spec: DatasetSpec) -> bool:
    """Whether the rows that share a value of this identifier count as one."""
    return _is_known_person(name, spec) or len(_texts(sheet, name).unique()) > MOST_KINDS


def few_people_warning(sheet: Sheet, name: str, spec: DatasetSpec) -> list[str]:
    """For an identifier that stands for so few people that they share too little."""
    count = len(_texts(sheet, name).unique())
    if count > min(MOST_GROUPS, len(sheet) / 2) or not find_people([sheet], [name], spec):
        return []
    fix = "rename the column" if names_a_person(name) else "declare the column a category in dataset.columns"
    return [
        f"Each value of {name!r} counts as one person, and the held-out rows have only {count}. If they are "
        f"not people, {fix}."
    ]


def owner_columns(sheet: Sheet, spec: DatasetSpec) -> list[str]:
    """The columns that say whose a row is, by their names and declarations alone."""
    others = [*map(sheet.name, (*spec.labels, *spec.text))]
    return [name for name in sheet.cells if name not in others and _is_known_person(name, spec)]


def owners(sheet: Sheet, name: str, markers: Iterable[str]) -> tuple[list[str], np.ndarray]:
    """The ids in such a column, and each row's position among them. A row with no id has ""."""
    texts, codes = distinct(_cells(sheet, name))
    absent = non_identifiers(name, markers)
    return ["" if key in absent else key for key in map(fold, texts)], codes


def _is_known_person(name: str, spec: DatasetSpec) -> bool:
    declared = {name_key(key) for key, column in spec.columns.items() if column.type == "identifier"}
    return names_a_person(name) or name_key(name) in declared


def declared_people(sheet: Sheet, spec: DatasetSpec) -> np.ndarray:
    """The `person_numbers` of the column that `dataset.person` names."""
    name = sheet.name(str(spec.person))
    if pa.types.is_decimal(sheet.cells[name].type):  # `column` gives floats, which would merge long ids
        return person_numbers(sheet.cells[name], spec.missing)[sheet.kept]
    return person_numbers(sheet.column(name), spec.missing)


def find_people(
    sheets: Sequence[Sheet], identifiers: Iterable[str], spec: DatasetSpec
) -> tuple[np.ndarray, ...]:
    """For `dataset.person` and each identifier that repeats, a number for the person of each row.

    The rows run through the sheets in order.
    """
    found, markers = [], set(map(fold, spec.missing))
    if spec.person:
        declared = np.concatenate([declared_people(sheet, spec) for sheet in sheets])
        found.append(np.unique(declared, return_inverse=True)[1])
    for name in identifiers:
        chunks = [chunk for sheet in sheets for chunk in _texts(sheet, name).chunks]
        texts, codes = distinct(pa.chunked_array(chunks, pa.string()))
        keys = [fold(text) for text in texts]
        numbers: dict[str, int] = {}
        person = np.array([numbers.setdefault(key, len(numbers)) for key in keys], dtype=np.int64)[codes]
        # Each row with no identifier is someone else.
        blank = np.array([key in NO_VALUE or key in markers for key in keys])[codes]
        person[blank] = len(numbers) + np.arange(blank.sum())
        if len(np.unique(person)) < len(person):
            found.append(person)
    return tuple(found)


def _texts(sheet: Sheet, name: str) -> pa.ChunkedArray:
    return _cells(sheet, name).cast(pa.string())


def _cells(sheet: Sheet, name: str) -> pa.ChunkedArray:
    # A validation or test file need not have the columns that are left out, and those may be of any type.
    try:
        return sheet.column(name) if sheet.has(name) else _blank(sheet)
    except UserError:
        return _blank(sheet)


def _blank(sheet: Sheet) -> pa.ChunkedArray:
    return pa.chunked_array([pa.nulls(len(sheet), pa.string())])
