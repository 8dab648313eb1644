"""Read the columns to predict, and leave out the rows that lack a value there."""

import numpy as np

from trainables.basics.spelling import Vocabulary, fold, listed, shortened
from trainables.config.dataset import DatasetSpec
from trainables.config.task import Task
from trainables.datasets.labels import Labels
from trainables.datasets.tables.cells import distinct, is_missing
from trainables.datasets.tables.conventions import Parser, usual
from trainables.datasets.tables.sheet import Sheet
from trainables.datasets.targets import yes_or_no
from trainables.errors import UserError


def labelled(sheet: Sheet, spec: DatasetSpec, warnings: list[str]) -> tuple[Sheet, Labels]:
    """The rows that have a label, and those of the first column to predict."""
    warnings += sheet.warnings
    markers, classes = set(map(fold, spec.missing)), Vocabulary(spec.classes or ())
    columns, absent = [distinct(sheet.column(name)) for name in spec.labels], np.zeros(len(sheet), dtype=bool)
    for texts, codes in columns:
        absent |= np.array([is_missing(text, markers) and classes.find(text) < 0 for text in texts], bool)[
            codes
        ]
    texts, codes = columns[0]
    if absent.all():
        raise UserError(f"{sheet.title} has no row with a value in the column {listed(spec.labels)}.")
    if absent.any():
        warnings.append(
            f"Rows with no label are left out: {absent.sum():,}, "
            f"the first at {sheet.place(int(absent.argmax()))}. "
            "If a word such as NA is a real label, list it in dataset.classes."
        )
        sheet, codes = sheet.only(~absent), codes[~absent]
    return sheet, Labels(texts, codes, sheet.place)


def target_values(task: Task, sheet: Sheet, held_out: Sheet) -> np.ndarray:
    """A regression's numbers, whose decimal mark the `held_out` rows may show; or each label as 0 or 1."""
    spec = task.dataset
    if task.kind == "regression":
        parser = Parser(spec.labels[0], "number", tuple(map(fold, spec.missing)))
        shown = parser.evidence(held_out) if held_out.delimiter == sheet.delimiter else None
        values = parser.read(sheet, spec.decimal or shown or usual("number", sheet))[:, None]
    else:
        values = yes_or_no_columns(sheet, spec)
    if np.isnan(values).any():
        row, column = (int(each) for each in np.argwhere(np.isnan(values))[0])
        name, wanted = spec.labels[column], "a number" if task.kind == "regression" else "1 or 0, yes or no"
        raise UserError(
            f"{sheet.place(row)}: {shortened(str(sheet.column(name)[row]))!r} in the column {name!r} is not "
            f"{wanted}. Correct it, or add it to dataset.missing to leave such rows out."
        )
    return values


def yes_or_no_columns(sheet: Sheet, spec: DatasetSpec) -> np.ndarray:
    """Each label of each row as 1, 0 or NaN."""
    columns = (distinct(sheet.column(name)) for name in spec.labels)
    return np.stack(
        [np.array(list(map(yes_or_no, texts)), dtype=float)[codes] for texts, codes in columns], axis=1
    )
