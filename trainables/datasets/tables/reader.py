"""Read a table: labelled rows to train on, or new rows to predict."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any
from warnings import warn

import numpy as np

from trainables.config.task import DatasetSpec, Task
from trainables.datasets.data import Reading
from trainables.datasets.files import existing
from trainables.datasets.labels import Labels, find_classes
from trainables.datasets.spelling import Vocabulary, fold
from trainables.datasets.splits import split
from trainables.datasets.tables import identifiers
from trainables.datasets.tables.cells import distinct, is_missing
from trainables.datasets.tables.delimited import read_delimited
from trainables.datasets.tables.inference import Understanding, understand
from trainables.datasets.tables.layout import Category, Layout
from trainables.datasets.tables.sheet import Sheet, read_frame, read_parquet
from trainables.errors import UserError
from trainables.rows import Rows

WRITING = {"encoding", "delimiter", "decimal", "date_order", "header_line", "column_names"}
KEYS = WRITING | {
    "validation_path",
    "test_path",
    "test_size",
    "classes",
    "label",
    "ignore",
    "columns",
    "missing",
}


def read_table(task: Task, path: Path) -> Reading:
    spec = task.dataset
    spec.allow_only(KEYS, "a table")
    if spec.label is None:
        raise UserError(f"Say which column of {path.name} to predict: set dataset.label to its name.")
    warnings: list[str] = []
    files = {"main": path, "val": spec.validation_path, "test": spec.test_path}
    sheets, labels = {}, {}
    for key, file in files.items():
        if file:
            sheets[key], labels[key] = _labelled(_open(file, spec, [spec.label], 2), spec, warnings)
    main = sheets["main"]
    chosen = split(task, len(main), has_val="val" in sheets, has_test="test" in sheets)

    label, ignored = main.name(spec.label), [main.name(name) for name in spec.ignore]
    names = [name for name in main.cells if name != label and name not in ignored]
    if clash := [name for name in map(main.name, spec.columns) if name not in names]:
        raise UserError(
            f"dataset.columns declares {clash[0]!r}, which is the label or is ignored. Remove one."
        )
    validation = main.only(chosen.val) if chosen.val is not None else sheets.get("val", sheets.get("test"))
    assert validation is not None
    understood = understand(validation, names, spec)
    layout = understood.layout
    warnings += understood.warnings
    for name in main.cells:
        if understood.types.get(name) == "identifier" or (
            name in ignored and identifiers.is_named_like_one(name)
        ):
            warnings += identifiers.repeats_warning(main, name, layout.missing)

    classes = spec.classes
    if classes is None:
        others = [each for key, each in labels.items() if key != "main"]
        classes, notes = find_classes(labels["main"], chosen.pool, others)
        warnings += notes

    def rows(key: str) -> Rows:
        own = layout.for_file(sheets[key], spec, inspect=key == "test")
        return own.rows(sheets[key], labels[key].targets(classes))

    return Reading(
        *chosen.apply(rows("main"), *(rows(key) if key in sheets else None for key in ("val", "test"))),
        classes=classes,
        preprocessing=layout.model_dump(mode="json"),
        columns=_described(main, label, understood),
        warnings=tuple(warnings),
        classes_found=not spec.classes,
    )


def new_rows(layout: Layout, table: Any, options: Mapping[str, Any]) -> Rows:
    """Unlabelled rows from a file, a DataFrame, or anything that makes one, such as a list of dicts.

    `options` say how the table is written, with the keys of a sweep file's `dataset`.
    """
    known = {c.name: c.categories for c in layout.columns if isinstance(c, Category) and c.categories}
    DatasetSpec.model_validate({"path": "", **options}).allow_only(WRITING, "new rows")
    spec = DatasetSpec.model_validate({"path": "", "missing": layout.missing, "columns": known, **options})
    if isinstance(table, str | Path):
        names = [column.name for column in layout.columns]
        sheet = _open(Path(table), spec, names, len(names))
        for warning in sheet.warnings:
            warn(warning, stacklevel=2)
    else:
        import pandas as pd

        is_one_row = isinstance(table, pd.Series) or (
            isinstance(table, dict) and not any(map(pd.api.types.is_list_like, table.values()))
        )
        sheet = read_frame(pd.DataFrame([table] if is_one_row else table))
    return layout.for_file(sheet, spec, inspect=True).rows(sheet, np.zeros(len(sheet), dtype=np.int64))


def _open(path: Path, spec: DatasetSpec, anchors: list[str], least: int) -> Sheet:
    path = existing(path)
    if path.is_dir():
        raise UserError(f"{path} is a folder, but a table is one CSV, TSV or Parquet file.")
    with path.open("rb") as file:
        is_parquet = file.read(4) == b"PAR1" or path.suffix.lower() == ".parquet"
    return read_parquet(path) if is_parquet else read_delimited(path, spec, anchors, least)


def _labelled(sheet: Sheet, spec: DatasetSpec, warnings: list[str]) -> tuple[Sheet, Labels]:
    """The rows that have a label."""
    warnings += sheet.warnings
    texts, codes = distinct(sheet.column(str(spec.label)))
    markers, classes = set(map(fold, spec.missing)), Vocabulary(spec.classes or ())
    absent = np.array([is_missing(text, markers) and classes.find(text) < 0 for text in texts], bool)[codes]
    if absent.all():
        raise UserError(f"{sheet.title} has no row with a value in the column {spec.label!r}.")
    if absent.any():
        warnings.append(
            f"Rows with no label are left out: {absent.sum():,}, "
            f"the first at {sheet.place(int(absent.argmax()))}. "
            "If a word such as NA is a real label, list it in dataset.classes."
        )
        sheet, codes = sheet.only(~absent), codes[~absent]
    return sheet, Labels(texts, codes, sheet.place)


def _described(sheet: Sheet, label: str, understood: Understanding) -> tuple[dict[str, str], ...]:
    details = {column.name: column.detail() for column in understood.layout.columns} | {label: "to predict"}
    types = understood.types | {label: "label"}
    return tuple(
        {"name": name, "type": types.get(name, "ignored"), "detail": details.get(name, "left out")}
        for name in sheet.cells
    )
