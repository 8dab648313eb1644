"""A table's raw cells, from a text file, Parquet or a DataFrame, before their types are inferred."""

import functools
import re
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Self

import numpy as np
import pyarrow as pa
import pyarrow.parquet

from trainables.datasets.files import check_size
from trainables.datasets.tables.text import as_utf8
from trainables.errors import UserError, did_you_mean
from trainables.spelling import fold, listed, tidy

MOST_COLUMNS = 50_000


def name_key(name: str) -> str:
    return re.sub(r"[\s_-]", "", fold(name))


@dataclass(frozen=True)
class Sheet:
    """Columns by name. `locate` says where the user finds a row. `kept` masks the rows in use.

    `row_names` is a first column with no name, as pandas and R write. It only serves to compare files.
    """

    title: str
    cells: dict[str, pa.ChunkedArray]
    locate: Callable[[int], str]
    kept: np.ndarray
    delimiter: str | None = None
    warnings: tuple[str, ...] = ()
    first: int = 0
    row_names: pa.ChunkedArray | None = None
    _filtered: dict[str, pa.ChunkedArray] = field(default_factory=dict, init=False)  # `replace` empties it

    def __len__(self) -> int:
        return int(np.count_nonzero(self.kept))

    def only(self, rows: np.ndarray) -> Self:
        kept = np.zeros_like(self.kept)
        kept[np.flatnonzero(self.kept)[rows]] = True
        return replace(self, kept=kept)

    def parts(self, size: int) -> Iterator[Self]:
        """Consecutive runs of rows, without a copy. Work on a short run stays in cache."""
        for start in range(0, len(self.kept), size):
            yield replace(
                self,
                cells={name: cells.slice(start, size) for name, cells in self.cells.items()},
                kept=self.kept[start : start + size],
                first=self.first + start,
            )

    def place(self, row: int) -> str:
        return f"{self.title}, {self.locate(self.first + int(np.flatnonzero(self.kept)[row]))}"

    def has(self, wanted: str) -> bool:
        return name_key(wanted) in self._names

    def name(self, wanted: str) -> str:
        """This sheet's spelling of a column's name."""
        matches = [tidy(wanted)] if tidy(wanted) in self.cells else self._names.get(name_key(wanted), [])
        if len(matches) > 1:
            raise UserError(f"In {self.title}, {wanted!r} could be {listed(matches)}. Spell it exactly.")
        if not matches:
            raise no_column(self.title, wanted, list(self.cells))
        return matches[0]

    def column(self, wanted: str) -> pa.ChunkedArray:
        """The cells in use, as text or, where the file stores numbers, as numbers."""
        cells = self._in_use(self.name(wanted))
        if pa.types.is_dictionary(cells.type):
            cells = cells.cast(cells.type.value_type)
        if pa.types.is_duration(cells.type):
            return cells.cast(pa.duration("us"), safe=False).cast(pa.int64())
        if pa.types.is_decimal(cells.type):
            return cells.cast(pa.string()).cast(pa.float64())
        if pa.types.is_integer(cells.type) or pa.types.is_floating(cells.type):
            return cells
        try:
            return cells.cast(pa.string())
        except pa.ArrowException:
            raise UserError(
                f"In {self.title}, the column {wanted!r} holds {cells.type}, not numbers, text or dates. "
                "Add it to dataset.ignore, or split it into plain columns."
            ) from None

    def _in_use(self, name: str) -> pa.ChunkedArray:
        if self._mask is None:
            return self.cells[name]
        if 2 * len(self) > len(self.kept):
            return self.cells[name].filter(self._mask)
        # The validation rows are few, and are asked for again and again.
        if name not in self._filtered:
            self._filtered[name] = pa.chunked_array([self.cells[name].filter(self._mask).combine_chunks()])
        return self._filtered[name]

    @functools.cached_property
    def _mask(self) -> pa.Array | None:
        return None if self.kept.all() else pa.array(self.kept)

    @functools.cached_property
    def _names(self) -> dict[str, list[str]]:
        names: dict[str, list[str]] = {}
        for name in self.cells:
            names.setdefault(name_key(name), []).append(name)
        return names


def no_column(title: str, wanted: str, names: Sequence[str]) -> UserError:
    hint = did_you_mean(wanted, names, otherwise=f"Its columns are {listed(names, 30)}.")
    return UserError(f"{title} has no column called {wanted!r}. {hint}")


def check_names(title: str, names: Sequence[str]) -> None:
    if len(names) > MOST_COLUMNS:
        raise UserError(
            f"{title} has {len(names):,} columns, and the limit is {MOST_COLUMNS:,}. Save it as an .npz file."
        )
    if repeated := [name for name, count in Counter(names).items() if name and count > 1]:
        raise UserError(f"{title} has more than one column called {listed(repeated)}. Rename all but one.")


def is_parquet(path: Path) -> bool:
    with path.open("rb") as file:
        # The footer's length has a NUL byte, which no row of text can put there.
        start, _, end = file.read(4), file.seek(max(path.stat().st_size - 8, 0)), file.read()
    return (start == end[4:] == b"PAR1" and b"\0" in end) or path.suffix.lower() == ".parquet"


def read_parquet(path: Path) -> Sheet:
    try:
        with pyarrow.parquet.ParquetFile(path) as file:
            metadata = file.metadata
            stored = sum(metadata.row_group(i).total_byte_size for i in range(metadata.num_row_groups))
            # Repeated values take almost no room in the file, so its size alone says too little.
            check_size(path.name, max(stored, 8 * metadata.num_rows * metadata.num_columns))
            check_names(path.name, file.schema_arrow.names)
            table = file.read()
    except (pa.ArrowException, OSError) as error:
        raise UserError(f"{path.name} is not a readable Parquet file: {error} Save it again.") from None
    return _from_arrow(path.name, table.column_names, list(map(_decoded, table.columns)))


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


def read_frame(frame: Any) -> Sheet:
    """The cells of a pandas DataFrame."""
    columns = []
    for _, series in frame.items():
        try:
            cells = pa.array(series, from_pandas=True)
        except (pa.ArrowException, OverflowError):
            cells = pa.array(series.astype("string"), from_pandas=True)
        columns.append(cells if isinstance(cells, pa.ChunkedArray) else pa.chunked_array([cells]))
    return _from_arrow("The DataFrame", [str(name) for name in frame.columns], columns)


def _from_arrow(title: str, names: Sequence[str], columns: Sequence[pa.ChunkedArray]) -> Sheet:
    names = [tidy(name) for name in names]
    check_names(title, names)
    kept = np.ones(len(columns[0]) if columns else 0, dtype=bool)
    return Sheet(title, dict(zip(names, columns, strict=True)), lambda row: f"row {row + 1:,}", kept)
