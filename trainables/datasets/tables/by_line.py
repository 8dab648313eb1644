"""Read a text table for `fit`, where no line may change how another is read, or raise an error.

So one line is one row. A quote that is never closed cannot swallow the lines below it, and a line that does
not fit the header is left out.
"""

import csv
import io
from dataclasses import replace
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.csv

from trainables.basics.spelling import tidy
from trainables.config.dataset import DatasetSpec
from trainables.datasets.tables.delimited import SEARCHED_LINES, Header, find_header, swallowed_by_header
from trainables.datasets.tables.headerless import has_values
from trainables.datasets.tables.sheet import Sheet, distinct_names
from trainables.datasets.tables.text import read_lines
from trainables.errors import UserError

LONGEST_LINE = 2**22


def read_by_line(path: Path, spec: DatasetSpec) -> tuple[Sheet, int]:
    """The rows, and how many lines were left out."""
    notes: list[str] = []
    lines = read_lines(path, spec.encoding, notes)
    header = _header(path, lines, spec)
    distinct, renamed = distinct_names(path.name, header.names, spec.roles)
    header = replace(header, names=tuple(distinct))
    # R's write.table quotes the header, and starts each row with a name that has no cell above it.
    may_name_rows = bool(header.lines and header.names[0]) and lines[header.lines - 1].startswith(b'"')
    mark, width = header.delimiter.encode(), len(header.names)
    named = max(position for position, name in enumerate(header.names, 1) if name)
    # Arrow treats the start of its input apart, so a row of ours comes first.
    rows, unread = [mark * (width - 1)], 0
    for line in lines[header.lines :]:
        if not (line := line.rstrip(b"\r\n")).strip(b" \t" + mark):
            continue
        if len(line) > LONGEST_LINE or b"\0" in line:
            unread += 1
        elif b'"' not in line and line.count(mark) == width - 1:
            rows.append(line)
        elif mended := _mended(line.decode(), header, named, may_name_rows):
            rows.append(mended)
        else:
            unread += 1
    del lines
    names = list(map(str, range(width)))
    columns = pyarrow.csv.read_csv(
        pa.py_buffer(b"\n".join([*rows, b""])),
        pyarrow.csv.ReadOptions(column_names=names, block_size=4 * LONGEST_LINE),
        pyarrow.csv.ParseOptions(delimiter=header.delimiter),
        pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string()), check_utf8=False),
    ).columns
    cells = {name: column[1:] for name, column in zip(header.names, columns, strict=True) if name}
    kept = np.ones(len(rows) - 1, dtype=bool)
    return Sheet(path.name, cells, str, kept, header.delimiter, (*notes, *renamed)), unread


def _header(path: Path, lines: list[bytes], spec: DatasetSpec) -> Header:
    if spec.column_names:  # the first line is a row, so it may not choose the delimiter
        usual = "\t" if ".tsv" in path.name.lower() else ","
        return Header(tuple(map(tidy, spec.column_names)), spec.delimiter or usual, 0, 0)
    top = b"".join(lines[: (spec.header_line or 0) + SEARCHED_LINES])
    header = find_header(path.name, top, spec, spec.labels, 2)
    if fault := swallowed_by_header(path.name, header):
        raise UserError(fault)
    if not spec.header_line and has_values(header.names):
        raise UserError(
            f"{path.name}, line {header.lines} looks like data and not a header. If the file has no header, "
            f"name its {len(header.names):,} columns in dataset.column_names. If that line is the header, "
            f"set dataset.header_line to {header.lines}."
        )
    return header


def _mended(line: str, header: Header, named: int, may_name_rows: bool) -> bytes | None:
    """The line with plain quoting and the header's number of fields, if it has a cell for each name."""
    try:
        (fields,) = csv.reader([line], delimiter=header.delimiter, skipinitialspace=True, strict=True)
    except (csv.Error, ValueError):
        return None
    width = len(header.names)
    if (
        may_name_rows
        and len(fields) == width + 1
        and line.startswith('"')
        and not line.endswith(header.delimiter)
    ):
        fields = fields[1:]
    if len(fields) < named or "".join(fields[width:]).strip():
        return None
    text = io.StringIO()
    csv.writer(text, delimiter=header.delimiter, lineterminator="").writerow((fields + [""] * width)[:width])
    return text.getvalue().encode()
