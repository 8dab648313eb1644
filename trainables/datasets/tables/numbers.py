"""Numbers as spreadsheets write them: 1,234.5 or 1.234,5, $12, 12%, (12)."""

import contextlib
from collections.abc import Collection

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from trainables.datasets.tables.cells import is_text, may_contain, values_only

CONVENTIONS = ("point", "comma")
MARKS = {"point": (".", ","), "comma": (",", ".")}
GAPS = " '’\xa0\u202f\u2009"
REWRITES = (
    (r"^['=]\"?|^(us|r|c|a)\$|\p{Sc}|^(usd|eur|gbp|chf)|(usd|eur|gbp|chf)$|%", ""),
    (r"^[\s\p{Z}]+|[\s\p{Z}]+$", ""),
    ("[−–]", "-"),
    (r"^\([\s\p{Z}]*(.*?)[\s\p{Z}]*\)$|^([\d.,]+)-$", r"-\1\2"),
    (r"^([+-])[\s\p{Z}]+", r"\1"),
)


def parse(cells: pa.ChunkedArray, convention: str, markers: Collection[str]) -> np.ndarray:
    """Each cell's number: NaN where it is missing, and infinite where it cannot be read."""
    values = _parse(cells, convention, markers) if is_text(cells) else _floats(cells)
    for marker in markers:
        with contextlib.suppress(ValueError):
            values = np.where(values == float(marker), np.nan, values)
    return values


def _parse(cells: pa.ChunkedArray, convention: str, markers: Collection[str]) -> np.ndarray:
    point, thousands = MARKS[convention]
    # Each attempt reads more spellings than the one before it, more slowly, and agrees with it on the rest.
    for prepare in (lambda: cells, lambda: values_only(cells, markers)):
        text = prepare()
        if convention == "point" or not may_contain(text, thousands.encode()):
            with contextlib.suppress(pa.ArrowInvalid):
                return _floats(text if point == "." else pc.replace_substring(text, point, "."))
    values = _grouped(text, convention)
    if (unread := np.isinf(values)).any():
        decorated = text.filter(pa.array(unread))
        divisor = np.where(pc.match_substring(decorated, "%").to_numpy(), 100, 1)
        for pattern, replacement in REWRITES:
            decorated = pc.replace_substring_regex(decorated, pattern, replacement)
        values[unread] = _grouped(decorated, convention) / divisor
    return values


def _grouped(text: pa.ChunkedArray, convention: str) -> np.ndarray:
    point, thousands = MARKS[convention]
    gap = f"[{thousands}{GAPS}]"
    # The last form is the Indian one: 12,34,567.
    whole = rf"\d+|[1-9]\d{{0,2}}({gap}\d{{3}})+|[1-9]\d?({gap}\d\d)+{gap}\d{{3}}"
    readable = pc.match_substring_regex(text, rf"^[+-]?(({whole})([{point}]\d*)?|[{point}]\d+)(e[+-]?\d+)?$")
    text = pc.if_else(readable, text, "inf")
    for old, new in (*((mark, "") for mark in thousands + GAPS), (point, ".")):
        if old != new and may_contain(text, old.encode()):
            text = pc.replace_substring(text, old, new)
    return _floats(text).copy()


def _floats(cells: pa.ChunkedArray) -> np.ndarray:
    return cells.cast(pa.float64(), safe=False).to_numpy()
