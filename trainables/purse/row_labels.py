"""Rows' labels or other targets, each read by itself."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from trainables.basics.spelling import Vocabulary, tidy
from trainables.config.task import Task
from trainables.datasets.labels import label_texts
from trainables.datasets.targets import are_valid, scaled, shaped
from trainables.errors import UserError
from trainables.purse.source import lines
from trainables.survey.findings import Findings
from trainables.survey.questions import Reading

_LAST_CHARACTER = 0x10FFFF


@dataclass(frozen=True)
class RowLabels:
    """Row i has the label `names[codes[i]]`, or none if that is "". It is left out unless `read[i]`."""

    names: list[str]
    codes: np.ndarray
    read: np.ndarray

    def texts(self, reading: Reading) -> tuple[list[str], np.ndarray]:
        """The readings "line" and "label"."""
        if reading["as"] == "line":
            return lines(int(self.read.sum()), int((~self.read).sum()))
        return self.names, self.codes[self.read]

    def numbers(self) -> np.ndarray:
        raise LookupError("A class is no number.")

    def targets(self, findings: Findings) -> tuple[np.ndarray, np.ndarray]:
        """Each row's class, or 0, and a mask of the rows that were read and have one."""
        vocabulary = Vocabulary(findings.classes)
        found = np.array([vocabulary.find(name) if name else -1 for name in self.names], dtype=np.int64)
        targets = found[self.codes]
        return targets.clip(0), self.read & (targets >= 0)


@dataclass(frozen=True)
class RowTargets:
    """The same for targets that are not classes. The reading "label" is "known" where a target is `valid`."""

    values: np.ndarray
    valid: np.ndarray
    read: np.ndarray

    def texts(self, reading: Reading) -> tuple[list[str], np.ndarray]:
        if reading["as"] == "line":
            return lines(int(self.read.sum()), int((~self.read).sum()))
        return ["", "known"], self.valid[self.read].astype(np.int64)

    def numbers(self) -> np.ndarray:
        """The reading "target"."""
        return np.where(self.valid, self.values, np.nan)[self.read].astype(np.float64)

    def targets(self, findings: Findings) -> tuple[np.ndarray, np.ndarray]:
        values = self.values.copy()
        values[~self.valid] = 0
        if findings.scale:
            values = scaled(values, findings.scale)
        return values.astype(np.float32) if findings.classes else values, self.read & self.valid


def targets_in(
    task: Task, title: str, array: np.ndarray, read: np.ndarray, names: Sequence[str] | None = None
) -> tuple[RowLabels | RowTargets, dict[str, Any]]:
    """An array's labels or other targets, and what its type and shape add to `Outline.details`.

    `names` are a factory's own for its classes' numbers.
    """
    if task.kind == "classification":
        return labels_in(title, array, task.dataset.classes, read, names), {}
    array = shaped(task, "the targets", array)
    if len(array) != len(read):
        raise UserError(f"{title} and the inputs differ in length. Rows go along the first axis.")
    return RowTargets(array, are_valid(task, array), read), {"target": form_of_targets(array)}


def form_of_targets(array: np.ndarray) -> dict[str, Any]:
    return {"shape": list(array.shape[1:]), "dtype": array.dtype.name}


def coded(texts: Sequence[str]) -> tuple[list[str], np.ndarray]:
    """Each text once, and the position of each among those."""
    positions: dict[str, int] = {}
    codes = [positions.setdefault(text, len(positions)) for text in texts]
    return list(positions), np.array(codes, dtype=np.int64)


def labels_in(
    title: str,
    array: np.ndarray,
    classes: Sequence[str] | None,
    read: np.ndarray,
    own_names: Sequence[str] | None = None,
) -> RowLabels:
    """Labels from numbers, text or one-hot rows. The array's type and shape alone say which they are."""
    is_one_hot = array.ndim == 2 and array.shape[1] > 1 and array.dtype.kind in "biuf"
    if array.dtype.kind not in "biufSU" or not (is_one_hot or (array.ndim and array.shape[1:] in ((), (1,)))):
        raise UserError(f"{title} must hold one number, one text or one one-hot vector for each row.")
    if len(array) != len(read):
        raise UserError(f"{title} and the inputs differ in length. Rows go along the first axis.")
    with np.errstate(all="ignore"):
        if is_one_hot:
            ones = array == 1
            valid, array = (ones | (array == 0)).all(axis=1) & (ones.sum(axis=1) == 1), ones.argmax(axis=1)
        else:
            array = array.reshape(-1).astype(array.dtype.newbyteorder("="))
            valid = _is_label(array)
        # Adding 0 turns −0.0 into 0.0. NumPy takes them as one value, and would spell both like the first.
        present = array[valid] + 0 if array.dtype.kind == "f" else array[valid]
        names, found = label_texts(present, None if own_names else classes)
    if own_names and array.dtype.kind in "biuf":
        # Always by position, even if the names are numbers: one row can shift every number, but no name.
        by_number = dict(enumerate(own_names))
        names = [by_number.get(number, "") for number in np.unique(present).tolist()]
    codes = np.full(len(array), len(names))
    codes[valid] = found
    return RowLabels([*map(tidy, names), ""], codes, read)


def _is_label(array: np.ndarray) -> np.ndarray:
    if array.dtype.kind == "U":  # a file can hold codes that are no characters
        codes = array.view(np.uint32).reshape(len(array), array.itemsize // 4)
        return codes.max(axis=1, initial=0) <= _LAST_CHARACTER
    return np.isfinite(array) if array.dtype.kind == "f" else np.ones(len(array), dtype=bool)
