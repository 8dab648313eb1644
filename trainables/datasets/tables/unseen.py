"""Match new rows' values to a model's categories, and warn of those that it has never seen."""

from collections import Counter
from dataclasses import replace

import numpy as np
import pyarrow as pa

from trainables.basics.spelling import Vocabulary, listed
from trainables.datasets.tables.cells import distinct, is_missing
from trainables.datasets.tables.layout import Category, Layout
from trainables.datasets.tables.sheet import Sheet
from trainables.datasets.targets import yes_or_no

# pandas reads these as NaN, though a file that has them means a category.
_LOST_BY_PANDAS = ("none", "null", "na", "n/a", "nan")


def reconciled(layout: Layout, sheet: Sheet) -> tuple[Sheet, list[str]]:
    """The sheet with the model's spellings, and a warning for each column with values that have none."""
    cells, warnings = dict(sheet.cells), []
    for column in layout.columns:
        name = sheet.name(column.name)
        if not isinstance(column, Category):
            if pa.types.is_boolean(cells[name].type):
                cells[name] = cells[name].cast(pa.int8())
            continue
        texts, codes = distinct(sheet.column(name))
        vocabulary = Vocabulary(column.categories)
        spelt = [
            _spelling(text, column, vocabulary, layout, is_typed=sheet.delimiter is None) for text in texts
        ]
        counts = np.bincount(codes, minlength=len(texts)).tolist()
        unseen: Counter[str] = Counter()
        for text, known, count in zip(texts, spelt, counts, strict=True):
            if known is None:
                unseen["(missing)" if is_missing(text, layout.missing) else text] += count
        if unseen and column.categories:
            warnings.append(
                f"In the column {column.name!r}, {unseen.total():,} of {len(codes):,} rows have a value "
                f"that the model has no category for: {listed(text for text, _ in unseen.most_common())}. "
                f"They count as other. It knows {listed(each or '(missing)' for each in column.categories)}."
            )
        if changes := {
            text: known for text, known in zip(texts, spelt, strict=True) if known not in (None, text)
        }:
            whole = replace(sheet, kept=np.ones_like(sheet.kept)).column(name)
            texts, codes = distinct(whole)
            cells[name] = pa.chunked_array(
                [pa.array([changes.get(text, text) for text in texts]).take(codes)]
            )
    return replace(sheet, cells=cells), warnings


def _spelling(
    text: str, column: Category, vocabulary: Vocabulary, layout: Layout, *, is_typed: bool
) -> str | None:
    """The text itself if the layout finds its category, or else the one category that it must mean."""
    is_absent = is_missing(text, layout.missing)
    if vocabulary.find(text) >= 0 or (is_absent and "" in column.categories):
        return text
    if is_absent:
        meant = [each for each in column.categories if is_typed and each.lower() in _LOST_BY_PANDAS]
    else:
        is_a_question = all(each == "" or yes_or_no(each) in (0, 1) for each in column.categories)
        meant = [each for each in column.categories if is_a_question and yes_or_no(each) == yes_or_no(text)]
    return meant[0] if len(meant) == 1 else None
