"""A table's cells, for the purse."""

import hashlib
import os
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from trainables.basics.spelling import Vocabulary, fold, tidy
from trainables.config.dataset import DatasetSpec
from trainables.config.task import Task
from trainables.datasets.tables import dates, measures
from trainables.datasets.tables.by_line import read_by_line
from trainables.datasets.tables.cells import distinct, is_missing, is_text
from trainables.datasets.tables.conventions import CONVENTIONS, Parser
from trainables.datasets.tables.identifiers import are_emails, is_identifying_name
from trainables.datasets.tables.labelled import yes_or_no_columns
from trainables.datasets.tables.layout import Layout
from trainables.datasets.tables.people import declared_people, owner_columns, owners
from trainables.datasets.tables.reader import KEYS, text_keys
from trainables.datasets.tables.sheet import Sheet
from trainables.datasets.tables.typed import is_json_lines, parts_of, read_json_lines, read_typed
from trainables.datasets.targets import are_valid
from trainables.errors import UserError
from trainables.purse.features import featurised
from trainables.purse.row_labels import RowLabels, RowTargets
from trainables.purse.source import lines
from trainables.rows import Rows
from trainables.survey.findings import Findings
from trainables.survey.questions import Outline, Reading


class TableSource:
    def __init__(self, task: Task, path: Path) -> None:
        self._task, spec = task, task.dataset
        spec.allow_only(KEYS | {"person"}, "a table")
        if spec.label is None:
            raise UserError(f"Say which column of {path.name} to predict, with --label or dataset.label.")
        sheet, self._unread = _opened(path, spec)
        self._markers = tuple(map(fold, spec.missing))
        self.outline = _outline(sheet, task)
        self.people: np.ndarray | None = None
        if spec.person:
            people = declared_people(sheet, spec)
            # A line that cannot be read is nobody's, so one person could move their count by any amount.
            sheet, self.people, self._unread = sheet.only(people >= 0), people[people >= 0], 0
        self._sheet = sheet
        state = hashlib.sha256()
        for part in parts_of(path):
            state.update(os.fsencode(part.relative_to(path)))
            with part.open("rb") as file:
                hashlib.file_digest(file, lambda: state)
        self.fingerprint = state.hexdigest()[:32]

    def numbers(self, reading: Reading) -> np.ndarray:
        if reading["as"] == "target":
            return self._targets(reading).numbers()
        parser = Parser(reading["column"], reading["as"], self._markers, reading["format"])
        return parser.read_each(self._sheet, reading["convention"])

    def texts(self, reading: Reading) -> tuple[list[str], np.ndarray]:
        if reading["as"] == "line":
            return lines(len(self._sheet), self._unread)
        if reading["as"] == "kind":
            return self._kinds(reading["column"])
        if reading["as"] == "unit":
            texts, codes = distinct(self._sheet.column(reading["column"]))
            return list(map(measures.unit_of, texts)), codes
        if reading["as"] == "owner":
            return owners(self._sheet, reading["column"], self._markers)
        is_label = reading["as"] == "label"
        if is_label and self._task.kind != "classification":
            return self._targets(reading).texts(reading)
        texts, codes = distinct(self._sheet.column(reading.get("column") or str(self.outline.label)))
        real = Vocabulary((is_label and self.outline.classes) or ())  # a class may be called NA
        return ["" if is_missing(t, self._markers) and real.find(t) < 0 else tidy(t) for t in texts], codes

    def encoded(self, findings: Findings) -> tuple[Rows, np.ndarray]:
        task, layout = self._task, Layout.model_validate(findings.preprocessing)
        if task.kind == "classification":
            every = np.ones(len(self._sheet), dtype=bool)
            targets, usable = RowLabels(*self.texts({"as": "label"}), every).targets(findings)
        else:
            targets, usable = self._targets(findings.target).targets(findings)
        rows = layout.rows(self._sheet, targets, task.pretrained)
        return featurised(task.features, rows, usable, layout.packing)

    def _targets(self, how: Reading) -> RowTargets:
        spec = self._task.dataset
        if self._task.kind == "regression":
            values = Parser(spec.labels[0], "number", self._markers).read_each(self._sheet, how["convention"])
        else:
            values = yes_or_no_columns(self._sheet, spec)
        return RowTargets(values, are_valid(self._task, values), np.ones(len(values), dtype=bool))

    def _kinds(self, name: str) -> tuple[list[str], np.ndarray]:
        """Which of `survey.column_types.KINDS` each cell is."""
        cells = self._sheet.column(name)
        if not is_text(cells):
            return ["missing", "number"], np.isfinite(
                Parser(name, "number", self._markers).both(cells)[0]
            ) * 1
        texts, codes = distinct(cells)
        cells = pa.chunked_array([texts], pa.string())
        kinds = _kinds_as("number", *Parser(name, "number", self._markers).both_for_each(cells))
        # Dates are slow to read, and each has a year.
        maybe = (kinds == "text") & pc.match_substring_regex(cells, r"\d{4}").to_numpy()
        dated = cells.filter(pa.array(maybe))
        kinds[maybe] = _kinds_as("date", *Parser(name, "date", self._markers).both_for_each(dated))
        for place in np.flatnonzero(kinds == "text"):
            kinds[place] = dates.format_of(texts[place]) or measures.kind_of(texts[place])
        kinds[are_emails(cells)] = "email"
        return kinds.tolist(), codes


def _opened(path: Path, spec: DatasetSpec) -> tuple[Sheet, int]:
    """The rows, and how many lines were left out."""
    if is_json_lines(path):
        return read_json_lines(path, spec, forgiving=True)
    sheet = read_typed(path, spec)
    return read_by_line(path, spec) if sheet is None else (sheet, 0)


def _kinds_as(kind: str, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    one, other = np.isfinite(first), np.isfinite(second)
    cases = [one & other & (first == second), one & other, one, other, np.isnan(first)]
    names = [kind, f"{kind} either", *(f"{kind} {way}" for way in CONVENTIONS[kind]), "missing"]
    return np.select(cases, names, "text").astype(object)


def _outline(sheet: Sheet, task: Task) -> Outline:
    spec = task.dataset
    labels, text = ([*map(sheet.name, names)] for names in (spec.labels, spec.text))
    label = labels[0]
    unused = {*labels, *text, *(sheet.name(name) for name in (*spec.ignore, spec.person) if name)}
    if spec.person and sheet.name(spec.person) in labels:
        raise UserError(f"{label!r} cannot be both the label and the person. Choose another column.")
    columns = tuple(name for name in sheet.cells if name not in unused)
    declared = {sheet.name(name): name for name in spec.columns}
    if clash := [name for name in declared if name in unused]:
        raise UserError(f"dataset.columns declares {clash[0]!r}, which is not an input. Remove one.")
    for name in (*labels, *text, *columns, *([sheet.name(spec.person)] if spec.person else [])):
        _check_type(sheet.title, name, sheet.cells[name].type)
    known = [] if spec.person else [n for n in owner_columns(sheet, spec) if _is_plain(sheet.cells[n].type)]
    likely = [
        name for name in sheet.cells if is_identifying_name(name) and name not in (*labels, *text, *known)
    ]
    details = {
        "declared": declared,
        "labels": labels,
        "text": text_keys(task, text),
        "owners": known,
        "identifiers": [name for name in columns if is_identifying_name(name)],
        "named_like_people": known + likely,
        "delimiter": sheet.delimiter,
        "header_guessed": bool(sheet.delimiter and not spec.header_line and not spec.column_names),
    }
    return Outline("table", spec.classes, label, columns, details, sheet.warnings)


def _is_plain(kind: pa.DataType) -> bool:
    """By the type alone. Whether bytes are text would depend on each row."""
    kind = kind.value_type if pa.types.is_dictionary(kind) else kind
    return not (pa.types.is_nested(kind) or "binary" in str(kind) or isinstance(kind, pa.BaseExtensionType))


def _check_type(title: str, name: str, kind: pa.DataType) -> None:
    if not _is_plain(kind):
        raise UserError(
            f"In {title}, the column {name!r} holds {kind}, not numbers, text or dates. Add it to "
            "dataset.ignore, or convert it."
        )
