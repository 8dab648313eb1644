"""Notice a row of data that is about to be taken for a header, whose names are saved with the model.

No one sign is enough: years and 0, 1, 2 are common names, and a column called spam may hold spam and ham.
But an unusual row can look like any header of words, so from format 2 on a doubtful line is refused.
"""

import itertools
from collections import Counter
from collections.abc import Collection, Sequence
from enum import Enum, auto

import numpy as np
import pyarrow as pa

from trainables.basics.spelling import fold
from trainables.datasets.tables import dates
from trainables.datasets.tables.cells import NO_VALUE
from trainables.datasets.tables.conventions import Parser
from trainables.datasets.tables.identifiers import are_emails

COMPARED_COLUMNS = 50
FIRST_YEAR, LAST_YEAR = 1800, 2100
FEWEST_TITLES = 2  # to prove a header. A row may have one stray word among its numbers.
SHORTEST_EVEN_SERIES = 3  # such as 10, 20, 30
SHORTEST_RISING_SERIES = 8  # such as wavelengths. One row in 40,320 rises this far by chance.


class Sign(Enum):
    """How a name compares with the cells below it."""

    QUANTITY = auto()  # a number or date above others
    CATEGORY = auto()  # a text that the column repeats
    UNSEEN = auto()  # a text that a column of categories does not repeat
    TITLE = auto()  # a word above numbers or dates
    NOTHING = auto()


def looks_like_data(
    names: Sequence[str], rows: Sequence[Sequence[str]], label: int, markers: Collection[str], *, strict: bool
) -> bool:
    """Whether `names` is more like the first `rows` below it than a header is. `label` is a position.

    If `strict`, a line whose label recurs below it is data unless it is clearly a header, and any other
    line is data if most of the signs say so.
    """
    keys = [fold(name) for name in names]
    filled = [key for key in keys if key]
    if any(filled == [str(start + step) for step in range(len(filled))] for start in (0, 1)):
        return False
    if strict and _numbers_its_inputs(keys, label, [fold(row[label]) for row in rows if len(row) > label]):
        return False
    # Files that were joined repeat their header.
    rows = [row for row in rows if len(row) >= len(names) and not _is_same(row, keys)]
    no_value = NO_VALUE | set(markers)

    def cells(position: int) -> list[str]:
        return [key for row in rows if (key := fold(row[position])) not in no_value]

    label_repeats = keys[label] in cells(label)
    if strict and _has_email(keys):
        return True
    if not strict and not label_repeats and not any(character.isdigit() for character in "".join(keys)):
        return False
    others = [position for position, key in enumerate(keys) if position != label and key not in no_value]
    columns = {keys[position]: cells(position) for position in others[:COMPARED_COLUMNS]}
    series = _series(columns)
    signs = Counter(_sign(name, column) for name, column in columns.items() if name not in series)
    quantities, categories = signs[Sign.QUANTITY], signs[Sign.CATEGORY]
    if strict and label_repeats:
        has_gap = any(key in no_value for key in filled)
        return bool(quantities or categories or has_gap) or signs[Sign.TITLE] + len(series) < FEWEST_TITLES
    if strict:
        words = signs[Sign.TITLE] + signs[Sign.UNSEEN]
        return quantities > signs[Sign.TITLE] or quantities + categories > words
    if not label_repeats:
        return bool(quantities and categories and not signs[Sign.UNSEEN] and not signs[Sign.TITLE])
    if signs[Sign.TITLE]:
        # A row may have a stray word among its numbers, such as #DIV/0!.
        return bool(quantities) and quantities + categories > 2 * signs[Sign.TITLE]
    return quantities + categories >= max(1, signs[Sign.UNSEEN])


def has_values(names: Sequence[str]) -> bool:
    """Whether a name is an email address, or a number or date outside a series. It needs no look below."""
    keys = [key for name in names if (key := fold(name))]
    series = _series({key: ["-1"] for key in keys})
    are_values = _readable(keys, "number") | _readable(keys, "date")
    return _has_email(keys) or not series.issuperset(itertools.compress(keys, are_values))


def _numbers_its_inputs(keys: list[str], label: int, labels: list[str]) -> bool:
    """As in 0, 1, 2, outcome, which is how pandas names an array's columns."""
    inputs = keys[:label] + keys[label + 1 :]
    counts_up = inputs == [str(number) for number in range(len(inputs))]
    return counts_up and len(inputs) >= SHORTEST_EVEN_SERIES and keys[label] not in labels


def _has_email(keys: list[str]) -> bool:
    return bool(are_emails(pa.chunked_array([keys], pa.string())).any())


def _is_same(row: Sequence[str], keys: Sequence[str]) -> bool:
    return all(fold(cell) == key for cell, key in zip(row, keys, strict=False))


def _sign(name: str, cells: list[str]) -> Sign:
    if not cells:
        return Sign.NOTHING
    for kind in ("number", "date"):
        readable = _readable([name, *cells], kind)
        if readable[1:].mean() > 0.5:
            return Sign.QUANTITY if readable[0] or name in cells else Sign.TITLE
    if name in cells:
        return Sign.CATEGORY
    return Sign.UNSEEN if 2 * len(set(cells)) <= len(cells) else Sign.NOTHING


def _series(columns: dict[str, list[str]]) -> set[str]:
    """The names that are numbers, if they are years or run in order, and so say nothing of a row."""
    values = _numbers(list(columns))
    names = [name for name, value in zip(columns, values, strict=True) if np.isfinite(value)]
    values = values[np.isfinite(values)]
    if _are_years(values).all():
        return {name for name in names if not _are_years(_numbers(columns[name])).all()}
    steps = np.diff(values)
    is_even = len(set(steps)) == 1 and (len(values) >= SHORTEST_EVEN_SERIES or names == ["0", "1"])
    in_order = (steps > 0).all() and (is_even or len(values) >= SHORTEST_RISING_SERIES)
    return set(names) if in_order and not all(name in columns[name] for name in names) else set()


def _are_years(values: np.ndarray) -> np.ndarray:
    return (values >= FIRST_YEAR) & (values <= LAST_YEAR) & (values == values.round())


def _numbers(texts: list[str]) -> np.ndarray:
    with_point, with_comma = Parser("", "number", ()).both(pa.chunked_array([texts], pa.string()))
    return np.where(np.isfinite(with_point), with_point, with_comma)


def _readable(texts: list[str], kind: str) -> np.ndarray:
    first, second = Parser("", kind, ()).both(pa.chunked_array([texts], pa.string()))
    readable = np.isfinite(first) | np.isfinite(second)
    if kind == "date":
        readable |= np.array([dates.has_short_year(text) for text in texts])
    return readable
