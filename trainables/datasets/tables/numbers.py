"""Parse numbers as spreadsheets write them: 1,234.5 or 1.234,5, $12, 12%, (12)."""

import contextlib
from collections.abc import Collection

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from trainables.datasets.tables.cells import is_text, may_contain, translated, values_only

CONVENTIONS = ("point", "comma")
SWAP_MARKS = bytes.maketrans(b".,", b",.")
GAPS = ", '’\xa0\u202f\u2009"
# The last form is the Indian one: 12,34,567.
WHOLE = rf"\d+|[1-9]\d{{0,2}}([{GAPS}]\d{{3}})+|[1-9]\d?([{GAPS}]\d\d)+[{GAPS}]\d{{3}}"
NUMBER = rf"^[+-]?(({WHOLE})(\.\d*)?|\.\d+)(e[+-]?\d+)?$"
REWRITES = (
    (r"^['=]\"?|^(us|r|c|a)\$|\p{Sc}|^(usd|eur|gbp|chf)|(usd|eur|gbp|chf)$|%", ""),
    (r"^[\s\p{Z}]+|[\s\p{Z}]+$", ""),
    ("[−–]", "-"),
    (r"^\([\s\p{Z}]*(.*?)[\s\p{Z}]*\)$|^([\d.,]+)-$", r"-\1\2"),
    (r"^([+-])[\s\p{Z}]+", r"\1"),
)


def parse(
    cells: pa.ChunkedArray, convention: str, markers: Collection[str], *, shortcuts: bool = True
) -> np.ndarray:
    """Each cell's number: NaN where it is missing, and infinite where it cannot be read."""
    values = _parse(cells, convention, markers, shortcuts) if is_text(cells) else _floats(cells)
    for marker in markers:
        # A marker such as -999 also stands for -999.0, and for a number in a typed file.
        if np.isfinite(number := _parse(pa.chunked_array([[marker]]), convention, ())[0]):
            values = np.where(values == number, np.nan, values)
    return values


def may_have_separators(cells: pa.ChunkedArray) -> bool:
    return is_text(cells) and (may_contain(cells, b".") or may_contain(cells, b","))


def _parse(
    cells: pa.ChunkedArray, convention: str, markers: Collection[str], shortcuts: bool = True
) -> np.ndarray:
    def with_point(text: pa.ChunkedArray) -> pa.ChunkedArray:
        return text if convention == "point" else translated(text, SWAP_MARKS)

    # Each attempt reads more spellings than the one before it, more slowly, and agrees with it on the rest.
    # A failed attempt is slow, and a thousands separator is sure to fail the first two.
    is_plain = shortcuts and not may_contain(cells, b"," if convention == "point" else b".")
    if is_plain:
        with contextlib.suppress(pa.ArrowInvalid):
            return _floats(with_point(cells))
    text = with_point(values_only(cells, markers))
    if is_plain:
        with contextlib.suppress(pa.ArrowInvalid):
            return _floats(text)
    values = _grouped(text)
    unread = np.isinf(values)
    if unread.any():
        unread[unread] = pc.match_substring_regex(text.filter(pa.array(unread)), r"[^\d.,-]|-$").to_numpy()
    if unread.any():
        decorated = text.filter(pa.array(unread))
        is_percentage = pc.match_substring(decorated, "%").to_numpy()
        for pattern, replacement in REWRITES:
            decorated = pc.replace_substring_regex(decorated, pattern, replacement)
        values[unread] = _grouped(decorated) / np.where(is_percentage, 100, 1)
    return values


def _grouped(text: pa.ChunkedArray) -> np.ndarray:
    text = pc.if_else(pc.match_substring_regex(text, NUMBER), text, "inf")
    for gap in GAPS:
        if may_contain(text, gap.encode()):
            text = pc.replace_substring(text, gap, "")
    return _floats(text).copy()


def _floats(cells: pa.ChunkedArray) -> np.ndarray:
    return cells.cast(pa.float64(), safe=False).to_numpy()
