"""Read a table: labelled rows to train on, or new rows to predict."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any
from warnings import warn

import numpy as np

from trainables.basics import hub
from trainables.config.dataset import TEXT_LENGTH, DatasetSpec
from trainables.config.task import Task
from trainables.datasets.classes import choose_classes
from trainables.datasets.data import Reading
from trainables.datasets.files import existing
from trainables.datasets.labels import Labels
from trainables.datasets.persons import NOBODY
from trainables.datasets.sharing import Sharing, inspected_rows
from trainables.datasets.splits import COMMON_KEYS, Split, split, split_people
from trainables.datasets.storage import Selection, source_of
from trainables.datasets.tables import hashes, identifiers
from trainables.datasets.tables.dates import TIME_OF_DAY
from trainables.datasets.tables.delimited import read_delimited
from trainables.datasets.tables.inference import Inferred, infer
from trainables.datasets.tables.labelled import labelled, target_values
from trainables.datasets.tables.layout import Category, Layout
from trainables.datasets.tables.people import declared_people, find_people
from trainables.datasets.tables.sheet import Sheet, read_frame
from trainables.datasets.tables.typed import is_json_lines, read_json_lines, read_typed
from trainables.datasets.tables.unseen import reconciled
from trainables.datasets.targets import other_targets
from trainables.errors import UserError
from trainables.rows import Rows

FORMAT_KEYS = {"encoding", "delimiter", "decimal", "date_order", "header_line", "column_names"}
KEYS = (
    COMMON_KEYS
    | FORMAT_KEYS
    | {"label", "person", "ignore", "columns", "missing", "text", "max_length", "target"}
)


def read_table(task: Task, path: Path) -> Reading:
    r"""Read a labelled table, split it, and encode its columns.

    Each column's type and scale come from what `task.dataset` declares and from held-out rows.

    Args:
        task: Its `dataset` names the label column and says how the file is written.
        path: A table in any of the formats that are read.

    Returns:
        The training, validation and test rows, the classes, the `Layout` as JSON values, and any warnings.

    Raises:
        UserError: The file cannot be read, has no such label column, or has a cell that does not fit its
            column's type.

    Example:
        >>> from pathlib import Path
        >>> from trainables.config.task import Task
        >>> from trainables.datasets.tables import read_table
        >>> path = Path("people.csv")
        >>> _ = path.write_text("age,smoker\n" + "31,no\n58,yes\n" * 50)
        >>> reading = read_table(Task(dataset={"path": path, "label": "smoker"}), path)
        >>> reading.classes, len(reading.train)
        (('no', 'yes'), 81)
    """
    spec = task.dataset
    spec.allow_only(KEYS, "a table")
    if spec.label is None:
        raise UserError(f"Say which column of {path.name} to predict: set dataset.label to its name.")
    warnings: list[str] = []
    sheets, labels = read_sheets(spec, path, warnings)
    main, has_val, has_test = sheets["train"], "val" in sheets, "test" in sheets
    people = {key: declared_people(sheet, spec) for key, sheet in sheets.items()} if spec.person else {}
    if people:
        chosen = split_people(task, people["train"], has_val=has_val, has_test=has_test)
    else:
        chosen = split(task, len(main), lambda: hashes.of_sheet(main), has_val=has_val, has_test=has_test)

    label, ignored, text = ([*map(main.name, names)] for names in (spec.labels, spec.ignore, spec.text))
    person = main.name(spec.person) if spec.person else None
    names = [name for name in main.cells if name not in (*label, person, *ignored, *text)]
    if clash := [name for name in map(main.name, spec.columns) if name not in names]:
        raise UserError(
            f"dataset.columns declares {clash[0]!r}, which is the label or the person, or is ignored. "
            "Remove one."
        )
    inspected = inspected_rows(spec, chosen)
    validation = main.only(inspected) if inspected is not None else sheets.get("val", sheets.get("test"))
    assert validation is not None
    inferred = infer(validation, names, spec)
    layout = inferred.layout.model_copy(update=text_keys(task, text))
    warnings += inferred.warnings
    repeats: list[str] = []
    # An ignored column may be missing from the held-out rows, and still repeat in the training rows.
    unseen = [name for name in ignored if not validation.has(name) and identifiers.is_identifying_name(name)]
    identifying = {*map(main.name, inferred.identifiers), *unseen}
    for name in main.cells:
        if name not in identifying:
            continue
        if person is None:
            repeats += identifiers.repeats_warning(main, name, layout.missing)
        elif name != person:
            repeats += identifiers.shared_warning(main, name, layout.missing, people["train"])
    warnings += repeats
    caveat = identifiers.SHARED_BY_PEOPLE if person else identifiers.NOT_PER_PERSON

    sharing = _label_sharing(spec, sheets, chosen, inferred)
    if task.kind == "classification":
        classes = choose_classes(task, labels, chosen, spec.classes, sharing)
    else:
        values = {key: target_values(task, sheet, validation) for key, sheet in sheets.items()}
        classes = other_targets(task, values, chosen, label, sharing)
    warnings += classes.warnings

    rows = {
        key: layout.for_file(sheet, spec, inspect=key == "test").rows(
            sheet, classes.targets[key], task.pretrained
        )
        for key, sheet in sheets.items()
    }
    sets = classes.sets(chosen, rows)
    return Reading(
        *sets,
        classes=classes.names,
        preprocessing=layout.model_dump(mode="json"),
        columns=_described(main, label, person, text, inferred),
        warnings=tuple(warnings),
        classes_found=not spec.classes and task.kind == "classification",
        scale=classes.scale,
        packing=layout.packing,
        caveats=(*chosen.caveats, caveat) if repeats else chosen.caveats,
        split_rows=chosen.round_rows,
        people=_people_of_sets(sets, rows, people) if people else {},
    )


def text_keys(task: Task, columns: Sequence[str]) -> dict[str, Any]:
    """Those of a `Layout` with these columns of free text. No row has a say in them."""
    if not columns:
        return {}
    length = min(task.dataset.max_length or TEXT_LENGTH, hub.most_tokens(str(task.pretrained)))
    return {"text": tuple(columns), "max_length": length}


def read_sheets(
    spec: DatasetSpec, path: Path, warnings: list[str]
) -> tuple[dict[str, Sheet], dict[str, Labels]]:
    """The usable rows of each file, and their labels: under "train", and any "val" and "test"."""
    files = {"train": path, "val": spec.validation_path, "test": spec.test_path}
    sheets, labels = {}, {}
    for key, file in files.items():
        if file:
            sheet = _open(file, spec, spec.labels, 2)
            if spec.person:
                sheet = _identified(sheet, spec, warnings)
            sheets[key], labels[key] = labelled(sheet, spec, warnings)
    return sheets, labels


def new_rows(layout: Layout, table: Any, options: Mapping[str, Any], tokenizer: str | None = None) -> Rows:
    """Encode unlabelled rows in the same way as a model's training rows.

    Args:
        layout: The encoding that was saved with the model.
        table: A file's path, a DataFrame, or anything that makes one, such as a list of dicts.
        options: How the table is written, in the keys of a sweep file's `dataset`: `encoding`, `delimiter`,
            `decimal`, `date_order`, `header_line` and `column_names`.
        tokenizer: For a layout with text, the pretrained model's name or folder.

    Returns:
        The encoded rows. Their targets are all 0.

    Raises:
        UserError: A column is missing, a cell cannot be read, or an option does not apply to new rows.

    Example:
        >>> import torch
        >>> from trainables.datasets.tables import Layout, new_rows
        >>> layout = Layout(columns=[{"type": "category", "name": "smoker", "categories": ["no", "yes"]}])
        >>> inputs, _ = new_rows(layout, [{"smoker": "Yes"}], {}).take(torch.tensor([0]))
        >>> inputs.tolist()
        [[0.0, 1.0, 0.0]]
    """
    known = {c.name: c.categories for c in layout.columns if isinstance(c, Category) and c.categories}
    DatasetSpec.model_validate({"path": "", **options}).allow_only(FORMAT_KEYS, "new rows")
    spec = DatasetSpec.model_validate({"path": "", "missing": layout.missing, "columns": known, **options})
    if isinstance(table, str | Path):
        sheet = _open(Path(table), spec, layout.names, len(layout.names))
        for warning in sheet.warnings:
            warn(warning, stacklevel=2)
    else:
        import pandas as pd

        if len(layout.text) == len(layout.names) == 1 and _are_texts(table):
            table = {layout.text[0]: list(table)}
        is_one_row = isinstance(table, pd.Series) or (
            isinstance(table, dict) and not any(map(pd.api.types.is_list_like, table.values()))
        )
        sheet = read_frame(pd.DataFrame([table] if is_one_row else table))
    sheet, unseen = reconciled(layout, sheet)
    layout = layout.for_file(sheet, spec, inspect=True)
    for warning in (*unseen, *layout.unread(sheet)):
        warn(warning, stacklevel=2)
    return layout.rows(sheet, np.zeros(len(sheet), dtype=np.int64), tokenizer)


def _are_texts(table: Any) -> bool:
    is_column = isinstance(table, list | tuple) or getattr(table, "ndim", 0) == 1
    return is_column and all(isinstance(each, str) for each in table)


def _open(path: Path, spec: DatasetSpec, known_names: Sequence[str], min_columns: int) -> Sheet:
    path = existing(path)
    if is_json_lines(path):
        return read_json_lines(path, spec)[0]
    sheet = read_typed(path, spec)
    return read_delimited(path, spec, known_names, min_columns) if sheet is None else sheet


def _identified(sheet: Sheet, spec: DatasetSpec, warnings: list[str]) -> Sheet:
    """The rows that have a person. Any other could be anyone's, so it would weaken ε for them."""
    if sheet.name(str(spec.person)) in map(sheet.name, spec.labels):
        raise UserError(f"{spec.person!r} cannot be both dataset.person and dataset.label. Change one.")
    absent = declared_people(sheet, spec) == NOBODY
    if absent.all():
        raise UserError(
            f"{sheet.title} has no row with a value in the column {spec.person!r}. Set dataset.person to the "
            "column that says whose each row is."
        )
    if not absent.any():
        return sheet
    warnings.append(
        f"Rows with no value in {spec.person!r} are left out: {absent.sum():,}, "
        f"the first at {sheet.place(int(absent.argmax()))}. To keep them, give each its person's id."
    )
    return sheet.only(~absent)


def _people_of_sets(
    sets: tuple[Rows, Rows, Rows | None], sources: Mapping[str, Rows], people: Mapping[str, np.ndarray]
) -> dict[str, np.ndarray]:
    """The person of each row of each set, from those of each file."""
    by_source = {id(sources[key]): numbers for key, numbers in people.items()}
    found = {}
    for key, rows in zip(("train", "val", "test"), sets, strict=True):
        if rows is not None:
            numbers = by_source[id(source_of(rows))]
            found[key] = numbers[rows.positions.numpy()] if isinstance(rows, Selection) else numbers
    return found


def _label_sharing(
    spec: DatasetSpec, sheets: Mapping[str, Sheet], chosen: Split, inferred: Inferred
) -> Sharing | None:
    if spec.classes or not spec.min_count:
        return None
    main, *others = sheets.values()
    held_out = main.only(np.delete(np.arange(len(main)), chosen.pool))
    return Sharing.of(spec, find_people([held_out, *others], inferred.identifiers, spec))


def _described(
    sheet: Sheet, label: list[str], person: str | None, text: list[str], inferred: Inferred
) -> tuple[dict[str, str], ...]:
    details = {column.name: column.detail() for column in inferred.layout.columns}
    details |= dict.fromkeys(label, "to predict") | dict.fromkeys(text, "tokens, for the pretrained model")
    times = {c.name: "time" for c in inferred.layout.columns if getattr(c, "format", None) == TIME_OF_DAY}
    types = inferred.types | times | dict.fromkeys(label, "label") | dict.fromkeys(text, "text")
    if person:
        types[person], details[person] = "person", "the unit of privacy"
    return tuple(
        {"name": name, "type": types.get(name, "ignored"), "detail": details.get(name, "left out")}
        for name in sheet.cells
    )
