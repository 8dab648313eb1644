"""How a table's columns become a model's inputs. This record is saved with the model."""

from typing import Annotated, Literal, Self

import numpy as np
import torch
from pydantic import Field

from trainables.datasets.spelling import Vocabulary, listed
from trainables.datasets.storage import TableRows
from trainables.datasets.tables import dates
from trainables.datasets.tables.cells import distinct, is_missing
from trainables.datasets.tables.conventions import Parser, settle, usual
from trainables.datasets.tables.sheet import Sheet
from trainables.schema import Record
from trainables.task import DatasetSpec


class Quantity(Record):
    """The input (value clipped to [low, high] − mean) / std. `flag` adds one that is 1 where missing."""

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

    def detail(self) -> str:
        if self.type == "date":
            scale = f"around {dates.as_text(self.mean)}, std {self.std:.4g} days"
        else:
            scale = f"mean {self.mean:.4g}, std {self.std:.4g}"
        written = {"comma": ", decimal comma", "point": "", None: ""}.get(
            self.convention, f", {self.convention}"
        )
        return scale + written + (", some missing" if self.flag else "")


class Category(Record):
    """One input for each category, and a last one for any other. The category "" is a missing value."""

    type: Literal["category"] = "category"
    name: str
    categories: tuple[str, ...]

    def detail(self) -> str:
        return f"{listed(name or '(missing)' for name in self.categories)}, or other"


class Layout(Record):
    """The inputs are the quantities in order, then the categories in order."""

    kind: Literal["table"] = "table"
    columns: tuple[Annotated[Quantity | Category, Field(discriminator="type")], ...]
    missing: tuple[str, ...] = ()
    delimiter: str | None = None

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

    def rows(self, sheet: Sheet, targets: np.ndarray) -> TableRows:
        quantities = [column for column in self.columns if isinstance(column, Quantity)]
        categories = [column for column in self.columns if isinstance(column, Category)]
        numbers = np.empty((sum(1 + column.flag for column in quantities), len(sheet)), dtype=np.float32)
        slots = np.empty((len(categories), len(sheet)), dtype=np.int32)
        width = 0
        for column in quantities:
            values = self._parser(column).read(sheet, column.convention)
            absent = np.isnan(values)
            values = np.where(absent, column.fill, values.clip(column.low, column.high))
            numbers[width] = (values - column.mean) / column.std
            if column.flag:
                numbers[width + 1] = absent
            width += 1 + column.flag
        for index, category in enumerate(categories):
            slots[index] = width + self._positions(category, sheet)
            width += len(category.categories) + 1
        by_row = [torch.from_numpy(by_column).T.contiguous() for by_column in (numbers, slots)]
        return TableRows(by_row[0], by_row[1], torch.from_numpy(targets), width)

    def _parser(self, column: Quantity) -> Parser:
        return Parser(column.name, column.type, self.missing, column.format)

    def _positions(self, column: Category, sheet: Sheet) -> np.ndarray:
        texts, codes = distinct(sheet.column(column.name))
        vocabulary, other = Vocabulary(column.categories), len(column.categories)
        absent = vocabulary.find("", other)
        found = [vocabulary.find(text, absent if is_missing(text, self.missing) else other) for text in texts]
        return np.array(found, dtype=np.int32)[codes]
