"""The training arrays of an .npz file, for the purse. Their types, and the shape of a row, are public."""

import hashlib
from pathlib import Path
from typing import Any

import numpy as np

from trainables.config.task import Task
from trainables.datasets.arrays import Numbers, Pixels, channels_first
from trainables.datasets.featurised import ROWS_AT_ONCE
from trainables.datasets.npz import KEYS, check_has_training, read_arrays
from trainables.datasets.storage import batches
from trainables.errors import UserError
from trainables.purse.features import featurised, suited, unread_rows
from trainables.purse.row_labels import targets_in
from trainables.purse.source import ignored_sets
from trainables.purse.values import Values
from trainables.rows import Rows
from trainables.survey.findings import Findings
from trainables.survey.questions import Outline, Reading


class ArraySource:
    """NaN is a missing value, which becomes the mean. An infinite or huge one is clipped."""

    people: np.ndarray | None = None

    def __init__(self, task: Task, path: Path) -> None:
        spec, self._features = task.dataset, task.features
        spec.allow_only(KEYS, "an .npz file")
        names, arrays = read_arrays(path, only="train")
        check_has_training(path, names)
        x, y = names["train"]
        self._inputs = inputs = _shaped(f"{path.name}, {x}", arrays[x], spec.channels)
        self._values = Values(inputs)
        self._encoder = Pixels if inputs.dtype == np.uint8 and inputs.ndim == 4 else Numbers
        encoder = self._encoder.model_validate({"shape": inputs.shape[1:]})
        details: dict[str, Any] = {"shape": encoder.shape}
        read = np.ones(len(inputs), dtype=bool)
        if spec.mean or task.wants_pixels:  # so no scale is taken from the rows
            encoder = encoder.scaled(task, inputs[:0], [])
            details["encoding"] = {
                "preprocessing": encoder.model_dump(mode="json"),
                "columns": [encoder.describe()],
            }
        if task.features and task.features.backbone and len(inputs):
            rows = self._rows(encoder, np.zeros(len(inputs), dtype=np.int64))
            read = np.concatenate([suited(task.features, part) for part, _ in batches(rows, ROWS_AT_ONCE)])
            details["unread"] = unread_rows(task.features)
        self._labels, target = targets_in(task, f"{path.name}, {y}", arrays[y], read)
        details |= target
        self.outline = Outline(encoder.kind, spec.classes, details=details, notes=ignored_sets(names))
        state = hashlib.sha256()
        for array in (inputs, arrays[y]):
            state.update(f"{array.dtype}{array.shape}".encode())
            state.update(np.ascontiguousarray(array).reshape(-1).view(np.uint8).data)
        self.fingerprint = state.hexdigest()[:32]

    def numbers(self, reading: Reading) -> np.ndarray:
        return (
            self._labels.numbers()
            if reading["as"] == "target"
            else self._values.one_each(reading["position"])
        )

    def texts(self, reading: Reading) -> tuple[list[str], np.ndarray]:
        return self._labels.texts(reading)

    def encoded(self, findings: Findings) -> tuple[Rows, np.ndarray]:
        targets, usable = self._labels.targets(findings)
        rows = self._rows(self._encoder.model_validate(findings.preprocessing), targets)
        return featurised(self._features, rows, usable)

    def _rows(self, encoder: Numbers | Pixels, targets: np.ndarray) -> Rows:
        with np.errstate(all="ignore"):
            return encoder.rows(self._inputs, targets)


def _shaped(title: str, values: np.ndarray, channels: int | None) -> np.ndarray:
    """Like `channels_first`, whose errors would show the number of rows, or the width of the longest text."""
    if values.dtype.kind not in "biuf":
        raise UserError(f"{title} does not hold real numbers. Save text and dates as a CSV table.")
    if values.ndim == 0 or 0 in values.shape[1:]:
        raise UserError(f"{title} holds no rows of numbers. Rows go along the first axis.")
    try:
        if not len(values):  # it is for the noisy count to say that there are too few
            return channels_first(title, np.zeros((1, *values.shape[1:]), values.dtype), channels)[:0]
        return channels_first(title, values, channels)
    except UserError:
        raise UserError(
            f"{title} has rows of shape {values.shape[1:]}, which are not images with {channels} channels. "
            "Correct dataset.channels, or remove it."
        ) from None
