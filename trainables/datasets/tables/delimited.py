"""Read CSV, TSV and the like. Arrow reads the cells; Python's reader mends rows and finds line numbers."""

import contextlib
import csv
import functools
import io
import itertools
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from trainables.basics.spelling import fold, listed, tidy
from trainables.config.dataset import DatasetSpec
from trainables.datasets.tables.cells import MISSING, distinct, may_contain
from trainables.datasets.tables.headerless import looks_like_data
from trainables.datasets.tables.sheet import Sheet, distinct_names, name_key, no_column
from trainables.datasets.tables.text import Text, read_utf8
from trainables.errors import UserError

# Arrow is twice as fast on blocks that fit in cache, but a row must fit in one.
BLOCK_BYTES = 2**20
LONGEST_ROW_BYTES = 2**24
DELIMITERS = ",;\t|"
# How far into a file its header is looked for.
SEARCHED_LINES = 100
SEARCHED_BYTES = 2**22
COMPARED_ROWS = 1000  # to tell a header from a row
_QUOTED_WITH_SPACES = re.compile(rb'("[^"]*" )+"[^"]*"\s*')
_LINE_BREAK = re.compile(r"[\r\n]")


@dataclass(frozen=True)
class Header:
    """A table's column names. `lines` and `size` measure everything above the first row."""

    names: tuple[str, ...]
    delimiter: str
    lines: int
    size: int
    span: int = 1  # the lines that the names take up

    @property
    def filled(self) -> int:
        return sum(map(bool, self.names))

    def has(self, name: str) -> bool:
        return name_key(name) in map(name_key, self.names)

    def position(self, name: str) -> int:
        return [name_key(each) for each in self.names].index(name_key(name))


@dataclass(frozen=True)
class Body:
    """The text of a table, with what is needed to find the rows in it."""

    title: str
    content: Text
    header: Header

    @functools.cached_property
    def has_quotes(self) -> bool:
        return self.content.find(b'"', self.header.size) >= 0

    def records(self) -> Iterator[tuple[int, str, list[str]]]:
        """Each row's first line number, text and fields. Like Arrow, this skips empty lines."""
        stream = io.BytesIO(self.content)
        stream.seek(self.header.size)
        pending: list[str] = []

        def lines() -> Iterator[str]:
            for line in io.TextIOWrapper(stream, "utf-8-sig", newline=""):
                pending.append(line)
                yield line

        number = self.header.lines + 1
        try:
            for fields in csv.reader(lines(), delimiter=self.header.delimiter):
                if len(pending) > 1:
                    # A quote that was opened by mistake swallows rows, and then closes in the wrong place.
                    next(csv.reader(pending, delimiter=self.header.delimiter, strict=True))
                if fields:
                    yield number, "".join(pending), fields
                number += len(pending)
                pending.clear()
        except csv.Error:
            raise UserError(
                f"{self.title}, line {number:,}: a quotation mark is never closed, or a cell has over "
                f"{csv.field_size_limit():,} characters. Close the quote, or shorten the cell."
            ) from None

    def locate(self, row: int) -> str:
        return next(f"line {line:,}" for index, (line, _, _) in enumerate(self.records()) if index == row)

    def mended(self) -> bytes:
        """The same rows, each with as many fields as the header."""
        names, delimiter = self.header.names, self.header.delimiter
        named = max(index for index, name in enumerate(names, 1) if name)
        result = io.BytesIO()
        text = io.TextIOWrapper(result, "utf-8", newline="")
        writer = csv.writer(text, delimiter=delimiter)
        for line, original, fields in self.records():
            if len(fields) == len(names):
                text.write(original)
                continue
            fields = next(csv.reader([original], delimiter=delimiter, skipinitialspace=True))
            is_blank = not "".join(fields).strip()
            if not is_blank and (len(fields) < named or "".join(fields[len(names) :]).strip()):
                raise UserError(
                    f"{self.title}, line {line:,} has {len(fields)} fields, but the header has {len(names)}. "
                    f"Put quotes around any cell that holds {delimiter!r}, give empty cells their "
                    "separators, and remove any notes or totals."
                )
            writer.writerow((fields + [""] * len(names))[: len(names)])
        text.flush()
        return result.getvalue()


def read_delimited(path: Path, spec: DatasetSpec, known_names: Sequence[str], min_columns: int) -> Sheet:
    content, warnings = read_utf8(path, spec.encoding)
    header = find_header(path.name, content, spec, known_names, min_columns)
    if _has_row_names(Body(path.name, content[: header.size + SEARCHED_BYTES], header)):
        header = replace(header, names=("", *header.names))
    if spec.label is not None and not spec.header_line and not spec.column_names:
        _check_is_header(path.name, content, header, spec)
    names, renamed = distinct_names(path.name, header.names, spec.roles)
    header, warnings = replace(header, names=tuple(names)), warnings + renamed
    body = Body(path.name, content, header)
    columns = _columns(body, spec)
    if fault := swallowed_by_header(path.name, header) or _swallowed_rows(
        body, columns, next(iter(spec.labels), None)
    ):
        if spec.min_count:
            raise UserError(fault)
        warnings.append(fault)  # format 1 keeps the rows that it had, and new rows need no guarantee

    for position, (name, cells) in enumerate(zip(header.names, columns, strict=True), 1):
        if name or (blank := _blank(cells)).all():
            continue
        if any(header.names[:position]):
            raise UserError(
                f"{path.name}, {body.locate(int(blank.argmin()))}: column {position} has a value but no name "
                f"on line {header.lines}. Name the column, or set dataset.header_line."
            )
        warnings.append(f"Column {position} of {path.name} has no name, like a row number, and is left out.")

    named = {name: cells for name, cells in zip(header.names, columns, strict=True) if name}
    empty = np.ones(len(columns[0]), dtype=bool)
    for cells in columns:
        if empty.any():
            empty[empty] = _blank(cells.filter(pa.array(empty)))
    row_names = None if header.names[0] else columns[0]
    return Sheet(
        path.name, named, body.locate, ~empty, header.delimiter, tuple(warnings), row_names=row_names
    )


def find_header(
    title: str, content: Text, spec: DatasetSpec, known_names: Sequence[str], min_columns: int
) -> Header:
    """The first line that names one of the `known_names` and is wider than any title above it.

    The rows below it have no say. The table is known to have `min_columns` columns or more.
    """
    lines = content[:SEARCHED_BYTES].splitlines(keepends=True)
    if len(content) > SEARCHED_BYTES and len(lines) == 1:
        raise UserError(f"The first line of {title} is over {SEARCHED_BYTES >> 20} MiB long. Is it a table?")
    starts = range(spec.header_line - 1, spec.header_line) if spec.header_line else range(SEARCHED_LINES)
    wanted = set(map(name_key, known_names))
    widest: dict[str, Header] = {}
    for start in starts:
        for header in sorted(
            _candidate_headers(lines, start, spec.delimiter), key=lambda header: -header.filled
        ):
            if spec.column_names and header.filled:
                return Header(tuple(map(tidy, spec.column_names)), header.delimiter, 0, 0)
            if header.filled > (widest[header.delimiter].filled if header.delimiter in widest else 0):
                widest[header.delimiter] = header
                if header.filled >= min(2, min_columns) and wanted & set(map(name_key, header.names)):
                    return header
    if not widest:
        where = f"has nothing on line {spec.header_line}" if spec.header_line else "is empty"
        raise UserError(f"{title} {where}. A table needs a header and rows.")
    likeliest = max(widest.values(), key=lambda header: header.filled)
    if (likeliest.filled == 1 or _QUOTED_WITH_SPACES.fullmatch(lines[0])) and not spec.delimiter:
        with contextlib.suppress(UserError):
            return find_header(
                title, content, spec.model_copy(update={"delimiter": " "}), known_names, min_columns
            )
    if likeliest.filled < min(2, min_columns):
        raise UserError(
            f"{title} has only one column, if commas, semicolons, tabs, bars or spaces separate them. "
            "Set dataset.delimiter, or save it as CSV."
        )
    raise UserError(
        f"{no_column(title, known_names[0], [name for name in likeliest.names if name])} If line "
        f"{likeliest.lines} is not its header, set dataset.header_line or dataset.column_names."
    )


def _has_row_names(start: Body) -> bool:
    """R's write.table gives each row a name of its own, and the header no cell above those."""
    rows: list[list[str]] = []
    with contextlib.suppress(UserError, UnicodeDecodeError):
        rows += (fields for _, _, fields in itertools.islice(start.records(), SEARCHED_LINES))
    are_longer = all(len(row) == len(start.header.names) + 1 for row in rows)
    is_filled = start.header.names[0] and any(row[-1].strip() for row in rows)
    return bool(
        are_longer
        and is_filled
        and len({row[0] for row in rows}) == len(rows) > 1
        and _are_names(start, rows)
    )


def _are_names(start: Body, rows: list[list[str]]) -> bool:
    """Otherwise each row may only have a separator within a cell, as in a decimal comma."""
    is_quoted = start.content[start.header.size : start.header.size + 1] == b'"'
    return is_quoted or [row[0] for row in rows] == [str(number + 1) for number in range(len(rows))]


def _check_is_header(title: str, content: Text, header: Header, spec: DatasetSpec) -> None:
    start = Body(title, content[: header.size + SEARCHED_BYTES], header)
    rows = []
    # The cut may fall inside a character or a quotation. A real fault is reported when all the rows are read.
    with contextlib.suppress(UserError, UnicodeDecodeError):
        for _, _, fields in itertools.islice(start.records(), COMPARED_ROWS):
            rows.append(fields)
    markers = [fold(marker) for marker in spec.missing]
    if looks_like_data(
        header.names, rows, header.position(spec.labels[0]), markers, strict=bool(spec.min_count)
    ):
        raise UserError(
            f"{title}, line {header.lines} looks like data and not a header: {listed(header.names)}. If the "
            f"file has no header, name its {len(header.names):,} columns in dataset.column_names, and one of "
            f"them in dataset.label. If that line is the header, set dataset.header_line to {header.lines}."
        )


def swallowed_by_header(title: str, header: Header) -> str | None:
    """What to say if a stray quote has made rows part of a column's name."""
    in_a_row = max(2, len(header.names) - 1)  # one may be a name's own comma
    if header.span > 1 and any(name.count(header.delimiter) >= in_a_row for name in header.names):
        return (
            f"{title}, line {header.lines - header.span + 1:,}: a quotation mark joins the header to the "
            "rows below it. Close the quote, or remove it."
        )
    return None


def _swallowed_rows(body: Body, columns: list[pa.ChunkedArray], label: str | None) -> str | None:
    """What to say if a stray quote has made rows into one cell. `records` raises if it closes mid-cell.

    Prose has commas too, so a line counts as a row only if it also has a label in the label's place.
    """
    if not body.has_quotes or not any(may_contain(c, b"\n") or may_contain(c, b"\r") for c in columns):
        return None
    header, width = body.header, len(body.header.names)
    spanning = [(line, text) for line, text, fields in body.records() if _LINE_BREAK.search("".join(fields))]
    position = header.position(label) if label is not None and header.has(label) else None
    labels = set() if position is None else set(map(fold, distinct(columns[position])[0])) - {""}

    def is_row(line: str, *, is_first: bool) -> bool:
        cells = line.replace('"', "").split(header.delimiter)
        if len(cells) != width and not (is_first and len(cells) > width):  # its open cell may hold commas
            return False
        if position is None:
            return width > 1
        return fold(cells[position]) in labels or fold(cells[position - width]) in labels

    for number, text in spanning:
        lines = [line for line in _LINE_BREAK.split(text) if line.strip()]
        rows = sum(is_row(line, is_first=index == 0) for index, line in enumerate(lines))
        if rows >= 2 and 2 * rows > len(lines):
            return (
                f"{body.title}, line {number:,}: a quotation mark joins {len(lines):,} lines that look like "
                "rows into one. Close the quote, or remove it. If they are one cell, save the table as "
                "Parquet."
            )
    return None


def _candidate_headers(lines: list[bytes], start: int, delimiter: str | None) -> Iterator[Header]:
    for mark in delimiter or DELIMITERS:
        remaining = itertools.islice(lines, start, None)
        text = (line.decode(errors="replace").lstrip("\ufeff") for line in remaining)
        reader = csv.reader(text, delimiter=mark, skipinitialspace=True)
        try:
            names = next(reader, [])
        except csv.Error:
            continue
        end = start + reader.line_num
        yield Header(tuple(map(tidy, names)), mark, end, sum(map(len, lines[:end])), reader.line_num)


def _columns(body: Body, spec: DatasetSpec) -> list[pa.ChunkedArray]:
    names = [str(index) for index in range(len(body.header.names))]
    declared = [*(spec.classes or ()), *(c for each in spec.columns.values() for c in each.categories or ())]
    # Blanking the usual spellings here lets most columns of numbers be converted in one step.
    markers = (MISSING | set(map(fold, spec.missing))) - set(map(fold, declared))
    nulls = {"", *(case(marker) for marker in markers for case in (str.lower, str.upper))}
    if spec.label is None:
        # A row to predict that is all NA is still owed an answer, so it must not pass for an empty one.
        nulls = {""}

    def parse(text: pa.Buffer, block_size: int) -> list[pa.ChunkedArray]:
        return pyarrow.csv.read_csv(
            text,
            pyarrow.csv.ReadOptions(column_names=names, block_size=block_size),
            pyarrow.csv.ParseOptions(delimiter=body.header.delimiter, newlines_in_values=body.has_quotes),
            pyarrow.csv.ConvertOptions(
                column_types=dict.fromkeys(names, pa.string()),
                null_values=sorted(nulls),
                strings_can_be_null=True,
                check_utf8=False,
            ),
        ).columns

    try:
        return parse(pa.py_buffer(body.content).slice(body.header.size), max(BLOCK_BYTES, 2**11 * len(names)))
    except pa.ArrowInvalid:
        mended = body.mended()
    if not mended:
        raise UserError(f"{body.title} has a header but no rows.")
    try:
        return parse(pa.py_buffer(mended), LONGEST_ROW_BYTES)
    except pa.ArrowInvalid as error:
        raise UserError(
            f"Cannot read {body.title}: {error}. A row may hold {LONGEST_ROW_BYTES >> 20} MiB."
        ) from None


def _blank(cells: pa.ChunkedArray) -> np.ndarray:
    return pc.equal(pc.utf8_trim_whitespace(cells), "").fill_null(True).to_numpy()
