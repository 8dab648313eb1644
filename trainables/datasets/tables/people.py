"""Find which rows are one person's, so that what they repeat does not pass for common."""

import re
from collections.abc import Iterable, Sequence

import numpy as np
import pyarrow as pa

from trainables.config.task import DatasetSpec
from trainables.datasets.persons import person_numbers
from trainables.datasets.tables.cells import NO_VALUE, distinct
from trainables.datasets.tables.identifiers import is_identifier_name
from trainables.datasets.tables.sheet import Sheet, name_key
from trainables.spelling import fold

OWNER = "patient|person|user|customer|client|employee"
PERSONS_IDENTIFIER = re.compile(
    rf"({OWNER}|member|subject|student|account)(id|uid|uuid|guid|identifier|no|nr|nbr|num|number|key)$"
    r"|^(id|uid|uuid|guid|identifier|ssn|mrn)$"
)
MOST_KINDS = 5  # A column called customer with no more values than this holds kinds of customer.
MOST_GROUPS = 20  # Another identifier, such as site_id, needs more values than this to stand for people.


def names_people(name: str, n_values: int) -> bool:
    """Whether a column's name shows that its values are people, even if they are few."""
    if re.fullmatch(OWNER, name_key(name)):
        return n_values > MOST_KINDS
    return is_identifier_name(name) and bool(PERSONS_IDENTIFIER.search(name_key(name)))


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
        count = len(np.unique(person))
        if count < len(person) and (count > MOST_GROUPS or names_people(name, count)):
            found.append(person)
    return tuple(found)


def _texts(sheet: Sheet, name: str) -> pa.ChunkedArray:
    # A validation or test file need not have the columns that are left out.
    if name_key(name) not in map(name_key, sheet.cells):
        return pa.chunked_array([pa.nulls(len(sheet), pa.string())])
    return sheet.column(name).cast(pa.string())
