"""Where a text table's header is, and what separates its columns. The rows below it have no say."""

import csv
import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from trainables.config.task import DatasetSpec
from trainables.datasets.spelling import tidy
from trainables.datasets.tables.sheet import name_key, no_column
from trainables.datasets.tables.text import Text
from trainables.errors import UserError

DELIMITERS = ",;\t|"
SEARCHED_LINES = 100
SEARCHED_BYTES = 2**22


@dataclass(frozen=True)
class Header:
    """`lines` and `size` measure everything above the first row."""

    names: tuple[str, ...]
    delimiter: str
    lines: int
    size: int

    @property
    def filled(self) -> int:
        return sum(map(bool, self.names))


def find_header(title: str, content: Text, spec: DatasetSpec, anchors: Sequence[str], least: int) -> Header:
    """The first line that names one of the `anchors` and is wider than any title above it.

    The table is known to have `least` columns or more.
    """
    lines = content[:SEARCHED_BYTES].splitlines(keepends=True)
    if len(content) > SEARCHED_BYTES and len(lines) == 1:
        raise UserError(f"The first line of {title} is over {SEARCHED_BYTES >> 20} MiB long. Is it a table?")
    starts = range(spec.header_line - 1, spec.header_line) if spec.header_line else range(SEARCHED_LINES)
    wanted = set(map(name_key, anchors))
    widest: dict[str, Header] = {}
    for start in starts:
        for header in sorted(_readings(lines, start, spec.delimiter), key=lambda header: -header.filled):
            if spec.column_names and header.filled:
                return Header(tuple(map(tidy, spec.column_names)), header.delimiter, 0, 0)
            if header.filled > (widest[header.delimiter].filled if header.delimiter in widest else 0):
                widest[header.delimiter] = header
                if header.filled >= min(2, least) and wanted & set(map(name_key, header.names)):
                    return header
    if not widest:
        where = f"has nothing on line {spec.header_line}" if spec.header_line else "is empty"
        raise UserError(f"{title} {where}. A table needs a header and rows.")
    likeliest = max(widest.values(), key=lambda header: header.filled)
    if likeliest.filled < min(2, least):
        raise UserError(
            f"{title} has only one column, if commas, semicolons, tabs or bars separate them. "
            "Set dataset.delimiter, or save it as CSV."
        )
    raise UserError(
        f"{no_column(title, anchors[0], [name for name in likeliest.names if name])} If line "
        f"{likeliest.lines} is not its header, set dataset.header_line or dataset.column_names."
    )


def _readings(lines: list[bytes], start: int, delimiter: str | None) -> Iterator[Header]:
    for mark in delimiter or DELIMITERS:
        text = (
            line.decode(errors="replace").lstrip("\ufeff") for line in itertools.islice(lines, start, None)
        )
        reader = csv.reader(text, delimiter=mark, skipinitialspace=True)
        try:
            names = next(reader, [])
        except csv.Error:
            continue
        end = start + reader.line_num
        yield Header(tuple(map(tidy, names)), mark, end, sum(map(len, lines[:end])))
