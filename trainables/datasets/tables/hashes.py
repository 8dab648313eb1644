"""Hash each row of a table, to choose its set. Stored sweeps rely on these hashes: never change one."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from trainables.datasets import row_hashes
from trainables.datasets.tables.cells import may_contain
from trainables.datasets.tables.sheet import Sheet

_ROWS_AT_ONCE = 2**14
_DATE = r"\d{4}-\d\d-\d\d"
# Bytes that UTF-8 never uses, so that no cell can pass for two, or for none.
_SEPARATOR, _NULL = b"\xff", b"\xfe"


def of_sheet(sheet: Sheet) -> row_hashes.Hashes:
    """Of every cell as it is written, in the order of the columns' names.

    No convention is applied, since that depends on the rows that are held out. Ignored
    columns count too, so that the same rows are held out whatever a sweep makes of them.

    A cell's hash must not depend on its column's type, which any one row can change: with one gap, pandas
    saves every 7 as 7.0. So each number or time has one spelling.
    """
    found = []
    for part in sheet.parts(_ROWS_AT_ONCE):
        columns = [cells for name in sorted(part.cells) if (cells := _as_bytes(part.cells[name])) is not None]
        lines = pc.binary_join_element_wise(*columns, pa.scalar(_SEPARATOR, pa.large_binary()))
        found.append(row_hashes.of_bytes(lines.to_pylist())[part.kept])
    return np.concatenate(found)


def _as_bytes(cells: pa.ChunkedArray) -> pa.ChunkedArray | None:
    """None for a type that has no text, such as a list. No model reads such a column."""
    if pa.types.is_dictionary(cells.type):
        cells = cells.cast(cells.type.value_type)
    try:
        if not (pa.types.is_binary(cells.type) or pa.types.is_large_binary(cells.type)):
            cells = _spelled(cells)
    except pa.ArrowNotImplementedError:
        return None
    return cells.cast(pa.large_binary()).fill_null(_NULL)


def _spelled(cells: pa.ChunkedArray) -> pa.ChunkedArray:
    kind = cells.type
    if pa.types.is_floating(kind):
        return _spelled_floats(cells.cast(pa.float64()))
    if pa.types.is_decimal(kind):
        return _spelled_floats(cells.cast(pa.string()).cast(pa.float64()))
    if pa.types.is_duration(kind):
        microseconds = cells.cast(pa.duration("us"), safe=False)  # as the model gets them
        return microseconds.cast(pa.int64()).cast(pa.large_string())
    if pa.types.is_boolean(kind):
        return cells.cast(pa.int8()).cast(pa.large_string())
    texts = cells.cast(pa.large_string())
    return texts if pa.types.is_integer(kind) else _without_point_zero(_short_times(texts))


def _short_times(texts: pa.ChunkedArray) -> pa.ChunkedArray:
    """Without the zeros that a time is padded with, and without a date's midnight."""
    if not may_contain(texts, b":"):
        return texts
    padded = rf"^((?:{_DATE}[ T])?\d\d:\d\d:\d\d)(?:\.0+|(\.\d*[1-9])0+)(Z|[+-][\d:]+|)$"
    texts = pc.replace_substring_regex(texts, padded, r"\1\2\3")
    return pc.replace_substring_regex(texts, rf"^({_DATE})[ T]00:00:00$", r"\1")


def _without_point_zero(texts: pa.ChunkedArray) -> pa.ChunkedArray:
    """7.0 and 7,0 become 7. This is several times faster than a regular expression."""
    ends_so = pc.or_(pc.ends_with(texts, ".0"), pc.ends_with(texts, ",0"))
    if not pc.any(ends_so).as_py():
        return texts
    whole = texts.cast(pa.large_binary())
    shorter = pc.binary_slice(whole, 0, -2)
    digits = pc.ascii_ltrim(shorter.cast(options=pc.CastOptions.unsafe(pa.large_string())), "-")
    return pc.if_else(pc.and_(ends_so, pc.ascii_is_decimal(digits)), shorter, whole)


def _spelled_floats(cells: pa.ChunkedArray) -> pa.ChunkedArray:
    """Whole numbers are spelled as integers are, and NaN is no value."""
    values = cells.to_numpy()
    is_whole = (np.abs(values) < 2.0**63) & (values == np.trunc(values))
    whole = pa.array(np.where(is_whole, values, 0).astype(np.int64), mask=~is_whole)
    others = pa.array(values, mask=is_whole | np.isnan(values))
    return pa.chunked_array([pc.coalesce(whole.cast(pa.large_string()), others.cast(pa.large_string()))])
