"""Parse a column of numbers or dates, and infer its convention: 1.234 and 01/02/2024 have two readings."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from trainables.basics.spelling import shortened
from trainables.datasets.tables import dates, numbers
from trainables.datasets.tables.cells import is_text
from trainables.datasets.tables.sheet import Sheet
from trainables.errors import UserError

CONVENTIONS = {"number": numbers.CONVENTIONS, "date": dates.CONVENTIONS}
SAMPLE_CELLS = 32  # cells that are tried before a whole column is parsed
SETTINGS = {"number": "dataset.decimal", "date": "dataset.date_order"}


@dataclass(frozen=True)
class Parser:
    """Reads one column as numbers or dates."""

    name: str
    type: str
    markers: Collection[str]
    format: str | None = None  # a date's, or the unit that may follow a number

    def both(self, cells: pa.ChunkedArray) -> tuple[np.ndarray, np.ndarray]:
        """The values under each of the two conventions."""
        first, second = CONVENTIONS[self.type]
        values = self._parse(cells, first)
        if self.type == "number" and not numbers.may_have_separators(cells):
            return values, values
        return values, self._parse(cells, second)

    def evidence(self, sheet: Sheet) -> str | None:
        """The convention under which more of the sheet's cells can be read, if either."""
        cells = sheet.column(self.name)
        # If a few cells favour a convention that reads all the rest, counting would come to the same.
        likely = self._favoured(cells.slice(0, SAMPLE_CELLS))
        if likely and not np.isinf(self._parse(cells, likely)).any():
            return likely
        return self._favoured(cells)

    def reads_all(self, cells: pa.ChunkedArray) -> bool:
        """True only if the column has values, and one convention reads them all."""
        sample = cells.slice(0, SAMPLE_CELLS)
        for convention in CONVENTIONS[self.type]:
            if not np.isinf(self._parse(sample, convention)).any():
                values = self._parse(cells, convention)
                return bool(np.isfinite(values).any() and not np.isinf(values).any())
        return False

    def _favoured(self, cells: pa.ChunkedArray) -> str | None:
        first, second = (np.isfinite(values).sum() for values in self.both(cells))
        return None if first == second else CONVENTIONS[self.type][int(second > first)]

    def read(self, sheet: Sheet, convention: str | None) -> np.ndarray:
        """The values, with NaN where missing. With no convention, each cell must have just one reading."""
        cells = sheet.column(self.name)
        if convention:
            values = self._parse(cells, convention)
        else:
            first, second = self.both(cells)
            differ = np.isfinite(first) & np.isfinite(second) & (first != second)
            values = np.where(differ, np.inf, np.where(np.isinf(first), second, first))
        if (unread := np.isinf(values)).any():
            row = int(unread.argmax())
            raise UserError(
                f"{sheet.place(row)}: {shortened(str(cells[row]))!r} in the column {self.name!r} "
                + self._explain(cells.slice(row, 1), convention)
            )
        return values

    def read_each(self, sheet: Sheet, convention: str | None) -> np.ndarray:
        """Like `read`, but it never raises: a cell that cannot be read is NaN.

        A cell that has just one reading gets that, whatever the convention.
        """
        first, second = self.both_for_each(sheet.column(self.name))
        values = np.where(np.isfinite(first), first, second)
        differ = np.isfinite(first) & np.isfinite(second) & (first != second)
        if convention != CONVENTIONS[self.type][0]:
            values[differ] = second[differ] if convention else np.nan
        return np.where(np.isfinite(values), values, np.nan)

    def both_for_each(self, cells: pa.ChunkedArray) -> tuple[np.ndarray, np.ndarray]:
        """Like `both`, without the shortcuts that a column takes only if all its cells allow them."""
        if self.type == "number" and not is_text(cells):
            return self.both(cells)
        encoded = cells.cast(pa.string()).fill_null("").combine_chunks().dictionary_encode()
        texts, codes = pa.chunked_array([encoded.dictionary]), encoded.indices.to_numpy()
        first, second = (
            dates.parse_each(texts, convention, self.markers, self.format)
            if self.type == "date"
            else numbers.parse(self._bare(texts), convention, self.markers, shortcuts=False)
            for convention in CONVENTIONS[self.type]
        )
        return first[codes], second[codes]

    def _parse(self, cells: pa.ChunkedArray, convention: str) -> np.ndarray:
        if self.type == "date":
            return dates.parse(cells, convention, self.markers, self.format)
        return numbers.parse(self._bare(cells), convention, self.markers)

    def _bare(self, cells: pa.ChunkedArray) -> pa.ChunkedArray:
        if not (self.format and is_text(cells)):
            return cells
        unit = "".join(f"\\x{{{ord(letter):x}}}" for letter in self.format)
        return pc.replace_substring_regex(cells, rf"(?i)(\d)[\s\p{{Z}}]*{unit}\s*$", r"\1")

    def _explain(self, cell: pa.ChunkedArray, convention: str | None) -> str:
        first, second = (values[0] for values in self.both(cell))
        choice = f"{SETTINGS[self.type]} to {' or '.join(CONVENTIONS[self.type])}"
        if np.isfinite(first) and np.isfinite(second):
            show = dates.as_text if self.type == "date" else "{:g}".format
            return f"could be {show(first)} or {show(second)}. Set {choice}."
        if np.isfinite(first) or np.isfinite(second):
            style = convention if self.type == "date" else f"with a decimal {convention}"
            return f"is not written {style}, as the column is taken to be. Correct it, or set {choice}."
        if self.format and self.type == "number":
            return f"is not a number of {self.format}. Convert it, or add it to dataset.missing."
        if self.format:
            return f"does not match the format {self.format}. Correct it, or add it to dataset.missing."
        if self.type == "date" and dates.has_short_year(str(cell[0])):
            return (
                "has a two-digit year. Write years in full, or declare the column's format in "
                "dataset.columns, such as {format: '%d/%m/%y'}."
            )
        return (
            f"is not a {self.type}. Correct it, add it to dataset.missing if it means no value, "
            "or declare the column a category in dataset.columns."
        )


def settle(
    parsers: Collection[Parser], sheet: Sheet, otherwise: Mapping[str, str | None]
) -> dict[str, str | None]:
    """Each column's convention: what its cells show, or else what the others show, or else `otherwise`."""
    shown = {parser.name: parser.evidence(sheet) for parser in parsers}
    settled = {}
    for kind in CONVENTIONS:
        names = [parser.name for parser in parsers if parser.type == kind]
        found = {shown[name] for name in names} - {None}
        for name in names:
            shared = next(iter(found)) if len(found) == 1 else None
            settled[name] = shown[name] or (shared if found else otherwise[name])
    return settled


def usual(kind: str, sheet: Sheet) -> str | None:
    """Where commas separate columns, and in typed files, numbers have points. Dates have no safe default."""
    return "point" if kind == "number" and sheet.delimiter in (",", None) else None
