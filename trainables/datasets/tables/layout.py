"""Encode a table's columns as a model's inputs."""

import zlib
from concurrent.futures import ThreadPoolExecutor
from itertools import accumulate
from typing import Annotated, Literal, Self

import numpy as np
import pyarrow as pa
import torch
from pydantic import Field

from trainables.basics import hub
from trainables.basics.packing import Packing
from trainables.basics.spelling import Vocabulary, fold, listed
from trainables.config.dataset import DatasetSpec
from trainables.config.schema import Record, when_used
from trainables.datasets.storage import TableRows, TextRows
from trainables.datasets.tables import dates
from trainables.datasets.tables.cells import distinct, is_missing
from trainables.datasets.tables.conventions import Parser, settle, usual
from trainables.datasets.tables.sheet import Sheet

ROWS_AT_ONCE = 2**16
MOST_THREADS = 8


class Quantity(Record):
    """The input (value clipped to [low, high] − mean) / std. `flag` adds one that is 1 where missing.

    Each of the `knots` adds a hat: an input that is 1 at that value, and falls to 0 at the knots beside it.
    """

    type: Literal["number", "date"]
    name: str
    mean: float
    std: float
    low: float
    high: float
    fill: float
    flag: bool
    convention: str | None = None
    format: str | None = None
    knots: tuple[float, ...] = when_used(())

    def detail(self) -> str:
        if self.format == dates.TIME_OF_DAY:
            minutes = round(self.mean * 1440)
            clock = f"{minutes // 60 % 24:02}:{minutes % 60:02}"
            scale = f"time of day, around {clock}, std {self.std * 24:.2g} hours"
        elif self.type == "date":
            scale = f"around {dates.as_text(self.mean)}, std {self.std:.4g} days"
        else:
            scale = f"mean {self.mean:.4g}, std {self.std:.4g}" + (f" {self.format}" if self.format else "")
        if self.convention == "comma":
            scale += ", decimal comma"
        elif self.convention not in ("point", None):
            scale += f", {self.convention}"
        return scale + (", some missing" if self.flag else "")


class Category(Record):
    """One input for each category, and a last one for any other. The category "" is a missing value.

    With more `buckets`, any other value goes to one of that many inputs, by its hash.
    """

    type: Literal["category"] = "category"
    name: str
    categories: tuple[str, ...]
    buckets: int = when_used(1)

    def detail(self) -> str:
        return f"{listed(name or '(missing)' for name in self.categories)}, or other"


class Layout(Record):
    """How a table's columns become a model's inputs. It is saved with the model.

    The inputs are the numbers and dates in order, then the one-hot categories in order.

    Attributes:
        columns: Each column's name and encoding.
        missing: The user's own spellings of a missing value, in lower case.
        delimiter: What separated the columns of the validation rows, if they came from a text file.
        forgiving: Whether a cell that cannot be read counts as missing. If not, it is an error.
        text: The columns of free text. They are joined, and their tokens follow the other inputs.
        max_length: How many tokens are kept.

    Raises:
        pydantic.ValidationError: A field is missing, unknown or of the wrong type.

    Example:
        >>> from trainables.datasets.tables import Layout
        >>> layout = Layout(columns=[{"type": "category", "name": "smoker", "categories": ["no", "yes"]}])
        >>> layout.columns[0].detail()
        "'no', 'yes', or other"
    """

    kind: Literal["table"] = "table"
    columns: tuple[Annotated[Quantity | Category, Field(discriminator="type")], ...]
    missing: tuple[str, ...] = ()
    delimiter: str | None = None
    forgiving: bool = when_used(False)
    text: tuple[str, ...] = when_used(())
    max_length: int = when_used(0)

    @property
    def width(self) -> int:
        """The number of inputs. A token takes two, with its mask."""
        return sum(map(_width, self.columns)) + 2 * self.max_length

    @property
    def packing(self) -> Packing | None:
        """Where a row's tokens are, if it has text."""
        return Packing.of_text(sum(map(_width, self.columns))) if self.text else None

    @property
    def names(self) -> list[str]:
        """The columns that it reads."""
        return [*(column.name for column in self.columns), *self.text]

    def for_file(self, sheet: Sheet, spec: DatasetSpec, *, inspect: bool) -> Self:
        """This layout for another file, whose numbers and dates may be written another way.

        `inspect` lets the file's cells decide, so it is not for a file of training rows.
        """
        quantities = [column for column in self.columns if isinstance(column, Quantity)]
        alike = sheet.delimiter == self.delimiter
        found = {
            c.name: c.convention if alike or c.type == "date" else usual(c.type, sheet) for c in quantities
        }
        if inspect:
            found = settle([self._parser(column) for column in quantities], sheet, found)
        declared = {"number": spec.decimal, "date": spec.date_order}
        found = {column.name: declared[column.type] or found[column.name] for column in quantities}
        columns = (
            c.model_copy(update={"convention": found[c.name]}) if c.name in found else c for c in self.columns
        )
        return self.model_copy(update={"columns": tuple(columns)})

    def unread(self, sheet: Sheet) -> list[str]:
        """For each column with a cell that a forgiving layout takes as missing, what is wrong with it."""
        faults = []
        for column in self.columns:
            if self.forgiving and isinstance(column, Quantity):
                parser = self._parser(column)
                written = ~np.isnan(parser.both_for_each(sheet.column(column.name))[0])
                if (lost := written & np.isnan(parser.read_each(sheet, column.convention))).any():
                    faults.append(
                        f"In the column {column.name!r}, cells that cannot be read as a {column.type} count "
                        f"as missing: {lost.sum():,}, the first at {sheet.place(int(lost.argmax()))}."
                    )
        return faults

    def rows(self, sheet: Sheet, targets: np.ndarray, tokenizer: str | None = None) -> TableRows:
        """Encode every row of the sheet. For text, `tokenizer` names the pretrained model."""
        quantities = [column for column in self.columns if isinstance(column, Quantity)]
        categories = [column for column in self.columns if isinstance(column, Category)]
        n_numbers = sum(map(_width, quantities))
        starts = np.cumsum([n_numbers, *map(_width, categories)])
        numbers = np.empty((len(sheet), n_numbers), dtype=np.float32)
        slots = np.empty((len(sheet), len(categories)), dtype=np.int32)

        def encode(part: Sheet, end: int) -> None:
            rows = slice(end - len(part), end)
            _fill(numbers[rows], [values for column in quantities for values in self._inputs(column, part)])
            _fill(slots[rows], [self._positions(c, part) + starts[i] for i, c in enumerate(categories)])

        parts = list(sheet.parts(ROWS_AT_ONCE))
        # Arrow and NumPy release the GIL. Results come in order, so the error raised is the earliest.
        with ThreadPoolExecutor(min(pa.cpu_count(), MOST_THREADS)) as pool:
            list(pool.map(encode, parts, accumulate(map(len, parts))))
        table = torch.from_numpy(numbers), torch.from_numpy(slots), torch.from_numpy(targets), int(starts[-1])
        ends = zip(quantities, accumulate(map(_width, quantities)), strict=True)
        hats = tuple(place for column, end in ends for place in range(end - len(column.knots), end))
        if not self.text:
            return TableRows(*table, hats=hats)
        columns = (sheet.column(name).cast(pa.string()).fill_null("").to_pylist() for name in self.text)
        # The readers differ in whether they blank a cell such as NA.
        cells = (
            [cell.strip() for cell in row if not is_missing(cell[:64], self.missing)]
            for row in zip(*columns, strict=True)
        )
        tokens = hub.tokens(str(tokenizer), ["\n".join(row) for row in cells], self.max_length)
        return TextRows(*table, torch.from_numpy(tokens), hats=hats)

    def _inputs(self, column: Quantity, sheet: Sheet) -> list[np.ndarray]:
        parser = self._parser(column)
        read = parser.read_each if self.forgiving else parser.read
        values = np.require(read(sheet, column.convention), requirements="W")
        absent = np.isnan(values)
        hats = [
            np.interp(values, column.knots, peak).astype(np.float32) for peak in np.eye(len(column.knots))
        ]
        for hat in hats:
            hat[absent] = 0
        values.clip(column.low, column.high, out=values)
        values[absent] = column.fill
        values -= column.mean
        values /= column.std
        scaled = values.astype(np.float32)
        return [scaled, absent, *hats] if column.flag else [scaled, *hats]

    def _parser(self, column: Quantity) -> Parser:
        return Parser(column.name, column.type, self.missing, column.format)

    def _positions(self, column: Category, sheet: Sheet) -> np.ndarray:
        texts, codes = distinct(sheet.column(column.name))
        vocabulary = Vocabulary(column.categories)

        def other(text: str) -> int:
            bucket = zlib.crc32(fold(text).encode()) % column.buckets if column.buckets > 1 else 0
            return len(column.categories) + bucket

        absent = vocabulary.find("", other(""))
        found = [
            vocabulary.find(text, absent if is_missing(text, self.missing) else other(text)) for text in texts
        ]
        return np.array(found, dtype=np.int32)[codes]


def _width(column: Quantity | Category) -> int:
    if isinstance(column, Category):
        return len(column.categories) + column.buckets
    return 1 + column.flag + len(column.knots)


def _fill(matrix: np.ndarray, columns: list[np.ndarray]) -> None:
    # torch transposes in blocks that stay in cache, which writing column by column does not.
    if columns:
        torch.from_numpy(matrix).copy_(torch.from_numpy(np.stack(columns, dtype=matrix.dtype)).T)
