"""A factory's `Dataset`, for the purse. Each row is fetched by itself, so that none can spoil a batch."""

from contextlib import nullcontext
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from trainables.config.task import Task
from trainables.datasets.digest import hash_of
from trainables.datasets.factory import Given, single_precision
from trainables.errors import UserError
from trainables.gradients.independence import OWN_GENERATOR, seeded
from trainables.purse.features import featurised, suited, unread_rows
from trainables.purse.quiet import quiet
from trainables.purse.row_labels import RowLabels, coded
from trainables.rows import Rows
from trainables.spelling import tidy
from trainables.survey.findings import Findings
from trainables.survey.forms import form_of
from trainables.survey.questions import Outline, Reading

_CPU = torch.device("cpu")


class Look(NamedTuple):
    """What one row gave, from a fixed seed. A row that cannot be used has no form."""

    form: str = ""
    label: str = ""
    content: str = ""  # a hash of its input


class OnDemandSource:
    people: np.ndarray | None = None

    def __init__(self, task: Task, rows: Rows, names: tuple[str, ...] | None, notes: tuple[str, ...]) -> None:
        self._features, self._rows, self._names = task.features, rows, names
        with quiet():
            looks = [self._look(index) for index in range(len(rows))]
            changes = [(look, again) for i, look in enumerate(looks) if (again := self._look(i)) != look]
        # A fault of the code, under which no ε holds, so it may stop the fit. A failed read is not one.
        if sum(bool(look.content and again.content) for look, again in changes) > 1:
            raise UserError(f"Cannot fit {task.dataset.title}. {OWN_GENERATOR}")
        self.fingerprint = hash_of(look[:2] if changes else look for look in looks)
        self._forms, self._form_codes = coded([look.form for look in looks])
        read = np.array([bool(look.form) for look in looks], dtype=bool)
        self._labels = RowLabels(*coded([look.label for look in looks]), read)
        faults = ["raise an error", "are not a tensor and a class number", "hold NaN or an infinity"]
        if task.features:
            faults.append("differ each time that they are read, while features are computed once")
        details = {"on_demand": True, "unread": unread_rows(task.features, *faults)}
        self.outline = Outline("given", task.dataset.classes, details=details, notes=notes)

    def numbers(self, reading: Reading) -> np.ndarray:
        raise LookupError("A factory's rows are not scaled, so no number is read.")

    def texts(self, reading: Reading) -> tuple[list[str], np.ndarray]:
        if reading["as"] == "form":
            return self._forms, self._form_codes[self._labels.read]
        return (self._with_form(reading["form"]) if "form" in reading else self._labels).texts(reading)

    def encoded(self, findings: Findings) -> tuple[Rows, np.ndarray]:
        given = Given.model_validate(findings.preprocessing)
        targets, usable = self._with_form(findings.choice["form"]).targets(findings.classes)
        rows = _Checked(self._rows, given, targets, usable, fixed=self._features is not None)
        return featurised(self._features, rows, usable)

    def _with_form(self, form: str) -> RowLabels:
        matches = np.array([each == form for each in self._forms], dtype=bool)
        return replace(self._labels, read=matches[self._form_codes])

    def _look(self, index: int) -> Look:
        """Every row starts from the same seed, so what it draws does not depend on the rows before it."""
        try:
            with seeded(_CPU):
                inputs, target = _fetch(self._rows, index)
                if self._features and not torch.equal(inputs, _fetch(self._rows, index)[0]):
                    return Look(content=hash_of([inputs]))
            if not suited(self._features, inputs)[0]:
                return Look()
            return Look(form_of_rows(inputs), self._label(target.item()), hash_of([inputs]))
        except Exception:
            return Look()

    def _label(self, number: float) -> str:
        """A class's number stands for its name, if the classes have names."""
        if not (number >= 0 and number % 1 == 0):
            return ""
        if self._names is None:
            return str(int(number))
        return tidy(self._names[int(number)]) if number < len(self._names) else ""


@dataclass(frozen=True)
class _Checked:
    """Rows that never raise. One that was sound at the first look and fails now is zeros, this time."""

    rows: Rows
    given: Given
    classes: np.ndarray
    usable: np.ndarray
    fixed: bool  # whether each row is read from the seed of its first look

    def __len__(self) -> int:
        return len(self.usable)

    def take(self, indices: Tensor) -> tuple[Tensor, Tensor]:
        inputs = torch.zeros(len(indices), *self.given.shape, dtype=getattr(torch, self.given.dtype))
        with quiet():
            for place, index in enumerate(indices.tolist()):
                if self.usable[index] and (row := self._row(index)) is not None:
                    inputs[place] = row
        return inputs, torch.from_numpy(self.classes[indices.numpy()])

    def _row(self, index: int) -> Tensor | None:
        try:
            with seeded(_CPU) if self.fixed else nullcontext():
                inputs = _fetch(self.rows, index)[0]
            is_sound = form_of_rows(inputs) == form_of(self.given.shape, self.given.dtype)
            return inputs[0] if is_sound and inputs.isfinite().all() else None
        except Exception:
            return None


def form_of_rows(inputs: Tensor) -> str:
    return form_of(inputs.shape[1:], str(inputs.dtype).removeprefix("torch."))


def _fetch(rows: Rows, index: int) -> tuple[Tensor, Tensor]:
    """A batch of one row."""
    inputs, targets = rows.take(torch.tensor([index]))
    return single_precision(inputs.detach().cpu()), targets
