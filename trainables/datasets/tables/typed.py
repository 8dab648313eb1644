"""Read the formats that name their own columns: Parquet, as a file or a folder; Feather; and JSON lines."""

import json
import os
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import pyarrow as pa
import pyarrow.parquet

from trainables.basics.spelling import listed
from trainables.config.dataset import DatasetSpec
from trainables.datasets.files import check_size
from trainables.datasets.tables.containers import check_is_read, suffix_of
from trainables.datasets.tables.sheet import Sheet, from_arrow
from trainables.datasets.tables.text import as_utf8, read_lines
from trainables.errors import UserError


def read_typed(path: Path, spec: DatasetSpec) -> Sheet | None:
    """None for a file of any other format."""
    if path.is_dir() and not is_table_folder(path):
        raise UserError(f"{path} is a folder, but a table is one file, or a folder of Parquet files.")
    if path.is_dir() or _is_between(path, b"PAR1") or path.suffix.lower() == ".parquet":
        table = _parquet(path)
    elif _is_between(path, b"ARROW1") or path.suffix.lower() in (".feather", ".arrow"):
        table = _feather(path)
    else:
        check_is_read(path)
        return None
    return from_arrow(path.name, table.column_names, list(map(_decoded, table.columns)), spec.roles)


def is_table_folder(path: Path) -> bool:
    """As Spark, Dask and pandas write one."""
    return path.is_dir() and (first := next(parts_of(path), None)) is not None and first.suffix == ".parquet"


def parts_of(path: Path) -> Iterator[Path]:
    """A table's files, in order, without those that describe them."""
    if not path.is_dir():
        yield path
    for folder, inner, names in os.walk(path):
        inner[:] = sorted(name for name in inner if name[0] not in "._")
        yield from (Path(folder, name) for name in sorted(names) if name[0] not in "._")


def is_json_lines(path: Path) -> bool:
    return path.is_file() and suffix_of(path) in (".jsonl", ".ndjson")


def read_json_lines(path: Path, spec: DatasetSpec, *, forgiving: bool = False) -> tuple[Sheet, int]:
    """The rows, and how many lines a `forgiving` reading left out. Every cell is text, as in a CSV file.

    The columns are `dataset.column_names`, or else the first line's keys. Any other key would change how
    every row is hashed.
    """
    lines = [
        (number, line) for number, line in enumerate(read_lines(path, spec.encoding, []), 1) if line.strip()
    ]
    rows = [(number, row) for number, line in lines if (row := _object(line)) is not None]
    if forgiving and not spec.column_names:
        raise UserError(
            f"{path.name} has no header, and a fit takes no column's name from a row. List the keys to "
            "read, as in --set 'dataset.column_names=[age, outcome]'."
        )
    if not forgiving and (len(rows) < len(lines) or not rows):
        number = next((number for number, line in lines if _object(line) is None), 1)
        raise UserError(f"{path.name}, line {number:,} is not a JSON object. Put one whole row on each line.")
    names = list(spec.column_names or rows[0][1])
    for number, row in () if spec.column_names else rows:
        if extra := row.keys() - names:
            raise UserError(
                f"{path.name}, line {number:,} has the key {listed(sorted(extra))}, which the first line "
                "lacks. List the keys to read in dataset.column_names."
            )
    columns = [
        pa.chunked_array([[_as_text(row.get(name)) for _, row in rows]], pa.string()) for name in names
    ]
    sheet, numbers = from_arrow(path.name, names, columns, spec.roles), [number for number, _ in rows]
    return replace(sheet, locate=lambda row: f"line {numbers[row]:,}"), len(lines) - len(rows)


def _object(line: bytes) -> dict[str, Any] | None:
    try:
        row = json.loads(line, parse_int=str, parse_float=str, parse_constant=str)
    except (ValueError, RecursionError):
        return None
    return row if isinstance(row, dict) else None


def _as_text(value: Any) -> str | None:
    text = value if value is None or isinstance(value, str) else json.dumps(value)
    return text and text.encode(errors="replace").decode()


def _is_between(path: Path, mark: bytes) -> bool:
    """The footer's length, before the last mark, has a NUL byte. No row of text can put that there."""
    with path.open("rb") as file:
        start, _, end = (
            file.read(len(mark)),
            file.seek(max(path.stat().st_size - 4 - len(mark), 0)),
            file.read(),
        )
    return start == end[4:] == mark and b"\0" in end


def _parquet(path: Path) -> pa.Table:
    tables, size = [], 0
    try:
        for part in parts_of(path):
            with pyarrow.parquet.ParquetFile(part) as file:
                metadata = file.metadata
                stored = sum(metadata.row_group(i).total_byte_size for i in range(metadata.num_row_groups))
                # Repeated values take almost no room in the file, so its size alone says too little.
                size += max(stored, 8 * metadata.num_rows * metadata.num_columns)
                check_size(path.name, size)
                tables.append(_with_partition(file.read(), part.relative_to(path).parts[:-1]))
        return tables[0] if len(tables) == 1 else pa.concat_tables(tables, promote_options="permissive")
    except (pa.ArrowException, OSError) as error:
        raise UserError(f"{path.name} is not a readable Parquet file: {error} Save it again.") from None


def _with_partition(table: pa.Table, folders: Sequence[str]) -> pa.Table:
    """A folder called year=2024 holds a column's value for the rows in it."""
    for name, equals, value in (map(unquote, folder.partition("=")) for folder in folders):
        if equals and name not in table.column_names:
            cell = pa.scalar(None if value == "__HIVE_DEFAULT_PARTITION__" else value, pa.string())
            table = table.append_column(name, pa.repeat(cell, len(table)))
    return table


def _feather(path: Path) -> pa.Table:
    try:
        with pa.memory_map(str(path)) as source:
            is_file = source.read(6) == b"ARROW1"
            source.seek(0)
            reader = pa.ipc.open_file(source) if is_file else pa.ipc.open_stream(source)
            batches, size = [], 0
            for batch in map(reader.get_batch, range(reader.num_record_batches)) if is_file else reader:
                check_size(path.name, size := size + batch.nbytes)
                batches.append(batch)
            return pa.Table.from_batches(batches, reader.schema)
    except (pa.ArrowException, OSError) as error:
        raise UserError(f"{path.name} is not a readable Feather file: {error}. Save it again.") from None


def _decoded(cells: pa.ChunkedArray) -> pa.ChunkedArray:
    """Arrow does not check that a file's text is UTF-8. A cell that is not is read as Windows-1252."""
    try:
        cells.validate(full=True)
    except pa.ArrowInvalid:
        kind = cells.type.value_type if pa.types.is_dictionary(cells.type) else cells.type
        if "string" in str(kind) and not pa.types.is_nested(kind):
            raw = cells.cast(kind).cast(pa.large_binary()).to_pylist()
            return pa.chunked_array([[cell and as_utf8(cell) for cell in raw]], pa.binary()).cast(pa.string())
    return cells
