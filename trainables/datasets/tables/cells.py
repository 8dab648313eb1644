"""Helpers for a column of raw cells: missing values, distinct texts and fast searches."""

from collections.abc import Collection

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from trainables.basics.spelling import MISSING, NO_VALUE, fold

PADDING = ' \t\r\n\xa0\u202f\u2009\u3000\u200b\u200e\u200f\ufeff"'


def is_text(cells: pa.ChunkedArray) -> bool:
    return pa.types.is_string(cells.type)


def may_contain(cells: pa.ChunkedArray, text: bytes) -> bool:
    """False only if no cell holds `text`. A search of the raw buffers, far faster than one of each cell."""
    buffers = (chunk.buffers()[2] for chunk in cells.chunks)
    return any(text in buffer.to_pybytes() for buffer in buffers if buffer is not None)


def translated(cells: pa.ChunkedArray, table: bytes) -> pa.ChunkedArray:
    """With ASCII characters swapped by `bytes.translate`, again on the raw buffers."""
    chunks = []
    for chunk in cells.chunks:
        validity, offsets, text = chunk.buffers()
        buffers = [validity, offsets, pa.py_buffer(text.to_pybytes().translate(table) if text else b"")]
        chunks.append(pa.Array.from_buffers(chunk.type, len(chunk), buffers, offset=chunk.offset))
    return pa.chunked_array(chunks, cells.type)


def distinct(cells: pa.ChunkedArray) -> tuple[list[str], np.ndarray]:
    """The different texts in a column, and each row's position among them. An empty cell is ""."""
    encoded = cells.cast(pa.string()).fill_null("").combine_chunks().dictionary_encode()
    return encoded.dictionary.to_pylist(), encoded.indices.to_numpy()


def is_missing(text: str, markers: Collection[str]) -> bool:
    """`markers` are the user's own, already folded."""
    return (key := fold(text)) in MISSING or key in markers


def values_only(cells: pa.ChunkedArray, markers: Collection[str]) -> pa.ChunkedArray:
    """Trimmed and in lower case, with null for each way of writing that there is no value."""
    cells = pc.utf8_lower(pc.utf8_trim(cells, PADDING))
    return pc.if_else(pc.is_in(cells, pa.array([*NO_VALUE, *markers])), None, cells)
