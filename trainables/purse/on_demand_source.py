"""A factory's `Dataset`, for the purse. Each row is fetched by itself, so that none can spoil a batch."""

import json
from contextlib import nullcontext
from dataclasses import asdict, dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from trainables.basics.items import Item
from trainables.basics.packing import Packing
from trainables.basics.spelling import tidy
from trainables.config.task import Task
from trainables.datasets.digest import hash_of
from trainables.datasets.factory import Given, single_precision
from trainables.datasets.factory_sets import as_array
from trainables.datasets.targets import are_valid, shaped
from trainables.errors import UserError
from trainables.gradients.independence import OWN_GENERATOR, seeded
from trainables.purse.features import featurised, suited, unread_rows
from trainables.purse.quiet import quiet
from trainables.purse.row_labels import RowLabels, RowTargets, coded, form_of_targets
from trainables.rows import DatasetRows, Rows
from trainables.survey.findings import Findings
from trainables.survey.forms import form_of
from trainables.survey.questions import Outline, Reading

_CPU = torch.device("cpu")


class Look(NamedTuple):
    """What one row gave, from a fixed seed. A row that cannot be used has no form."""

    form: str = ""
    label: str = ""
    content: str = ""  # a hash of its input
    target: tuple[Any, ...] = ()  # if that is not a class: its values, flat


class OnDemandSource:
    people: np.ndarray | None = None

    def __init__(self, task: Task, rows: Rows, names: tuple[str, ...] | None, notes: tuple[str, ...]) -> None:
        self._features, self._rows, self._names = task.features, rows, names
        self._task = task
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
        self._targets = [look.target for look in looks]
        faults = ["raise an error", "are not inputs and a target", "hold NaN or an infinity"]
        if task.features:
            faults.append("differ each time that they are read, while features are computed once")
        details = {"on_demand": True, "unread": unread_rows(task.features, *faults)}
        self.outline = Outline("given", task.dataset.classes, details=details, notes=notes)

    def numbers(self, reading: Reading) -> np.ndarray:
        return self._with_form(reading["form"]).numbers()  # only the targets are scaled

    def texts(self, reading: Reading) -> tuple[list[str], np.ndarray]:
        if reading["as"] == "form":
            return self._forms, self._form_codes[self._labels.read]
        return (self._with_form(reading["form"]) if "form" in reading else self._labels).texts(reading)

    def encoded(self, findings: Findings) -> tuple[Rows, np.ndarray]:
        given = Given.model_validate(findings.preprocessing)
        targets, usable = self._with_form(findings.choice["form"]).targets(findings)
        rows = _Checked(self._rows, given, targets, usable, fixed=self._features is not None)
        return featurised(self._features, rows, usable, given.packing)

    def _with_form(self, form: str) -> RowLabels | RowTargets:
        read = np.array([each == form for each in self._forms], dtype=bool)[self._form_codes]
        if not (target := json.loads(form).get("target")):
            return replace(self._labels, read=read)
        values = np.zeros((len(read), *target["shape"]), target["dtype"])
        for row in np.flatnonzero(read):
            values[row] = np.reshape(self._targets[row], target["shape"])
        return RowTargets(values, are_valid(self._task, values), read)

    def _look(self, index: int) -> Look:
        """Every row starts from the same seed, so what it draws does not depend on the rows before it."""
        try:
            with seeded(_CPU):
                inputs, target, packing = _fetch(self._rows, index)
                if self._features and not torch.equal(inputs, _fetch(self._rows, index)[0]):
                    return Look(content=hash_of([inputs]))
            if not suited(self._features, inputs)[0]:
                return Look()
            form = partial(form_of_rows, inputs, packing, max_length=self._task.dataset.max_length)
            if self._task.kind == "classification":
                label = tidy(target) if isinstance(target, str) else self._label(target.item())
                return Look(form(), label, hash_of([inputs]))
            values = shaped(self._task, "the targets", as_array(target)[None])
            values = values if self._task.kind == "custom" else values.astype(np.float64)
            flat = tuple(np.nan_to_num(values, nan=np.inf, posinf=np.inf, neginf=np.inf).ravel().tolist())
            return Look(form(target=form_of_targets(values)), "", hash_of([inputs]), flat)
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
                inputs, _, packing = _fetch(self.rows, index)
            is_sound = form_of_rows(inputs) == form_of(self.given.shape, self.given.dtype)
            is_sound = is_sound and packing == self.given.packing
            return inputs[0] if is_sound and inputs.isfinite().all() else None
        except Exception:
            return None


def form_of_rows(inputs: Tensor, packing: Packing | None = None, **more: Any) -> str:
    dtype = str(inputs.dtype).removeprefix("torch.")
    return form_of(inputs.shape[1:], dtype, packing=packing and asdict(packing), **more)


def _fetch(rows: Rows, index: int) -> Item:
    if isinstance(rows, DatasetRows):
        return rows.item(index)
    inputs, targets = rows.take(torch.tensor([index]))
    return Item(single_precision(inputs.detach().cpu()), targets[0], None)
