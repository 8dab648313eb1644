"""Hash each row of a table, to choose its set. Stored sweeps rely on these hashes: never change one."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from trainables.datasets import row_hashes
from trainables.datasets.tables.sheet import Sheet

_ROWS_AT_ONCE = 2**14
# Bytes that UTF-8 never uses, so that no cell can pass for two, or for none.
_SEPARATOR, _NULL = b"\xff", b"\xfe"


def of_sheet(sheet: Sheet) -> row_hashes.Hashes:
    """Of every cell as it is written, in the order of the columns' names.

    Nothing is parsed or tidied, since how that is done depends on the rows that are held out. Ignored
    columns count too, so that the same rows are held out whatever a sweep makes of them.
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
            cells = cells.cast(pa.large_string())
    except pa.ArrowNotImplementedError:
        return None
    return cells.cast(pa.large_binary()).fill_null(_NULL)
