"""A built-in dataset's training rows, for the purse. Its classes and its scale are public."""

import numpy as np

from trainables.config.task import Task
from trainables.datasets.builtin import split_builtin, training_set
from trainables.datasets.digest import digest
from trainables.datasets.storage import targets_of
from trainables.purse.features import featurised
from trainables.purse.source import lines
from trainables.rows import Rows
from trainables.survey.findings import Findings
from trainables.survey.questions import Outline, Reading


class BuiltinSource:
    people: np.ndarray | None = None

    def __init__(self, task: Task) -> None:
        self._features, self._set = task.features, training_set(task)
        rows, pixels = self._set.rows, self._set.pixels
        self._trains = np.ones(len(rows), dtype=bool)
        if task.dataset.name == "digits":
            self._trains[split_builtin(task.model_copy(update={"validation": None}), rows).test] = False
        encoding = {"preprocessing": pixels.model_dump(mode="json"), "columns": [pixels.describe()]}
        self.outline = Outline(
            "pixels", self._set.classes, details={"shape": pixels.shape, "encoding": encoding}
        )
        self.fingerprint = digest(rows)

    def numbers(self, reading: Reading) -> np.ndarray:
        raise LookupError("The scale of a built-in dataset is public, so no number is read.")

    def texts(self, reading: Reading) -> tuple[list[str], np.ndarray]:
        if reading["as"] == "line":
            return lines(int(self._trains.sum()))
        return list(self._set.classes), targets_of(self._set.rows).numpy()[self._trains]

    def encoded(self, findings: Findings) -> tuple[Rows, np.ndarray]:
        return featurised(self._features, self._set.rows, self._trains)
