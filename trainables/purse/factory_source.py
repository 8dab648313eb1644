"""The training rows of the user's factory, for the purse. They are used as they come, with no scaling."""

from dataclasses import asdict

import numpy as np
import torch

from trainables.config.task import Task
from trainables.datasets.digest import hash_of
from trainables.datasets.factory import call_factory, single_precision
from trainables.datasets.factory_sets import FactorySet, set_of
from trainables.purse.features import featurised, suited, unread_rows
from trainables.purse.on_demand_source import OnDemandSource, form_of_rows
from trainables.purse.row_labels import targets_in
from trainables.purse.source import Source, ignored_sets
from trainables.rows import Rows, TensorRows
from trainables.survey.findings import Findings
from trainables.survey.forms import encode_given
from trainables.survey.questions import Outline, Reading


def open_factory(task: Task, reference: str) -> Source:
    """The factory's own list of classes only puts a name to each row's number, and is never published.

    It may come from the rows, as torchvision's `ImageFolder.classes` does. One row can then add a name to it
    and shift every other row's number, though not its name.
    """
    sets, names, _ = call_factory(task, reference)  # whether it drew random numbers may hang on one row
    part = set_of(f"the train set of {task.dataset.title}", sets["train"], task.dataset.max_length)
    if part.is_held:
        return TensorSource(task, part, names, ignored_sets(sets))
    return OnDemandSource(task, part.rows, names or task.dataset.classes, ignored_sets(sets))


class TensorSource:
    """Rows that are all in memory. Their type, and the shape of a row, are public."""

    people: np.ndarray | None = None

    def __init__(
        self, task: Task, part: FactorySet, names: tuple[str, ...] | None, notes: tuple[str, ...]
    ) -> None:
        assert isinstance(part.rows, TensorRows)
        self._features, self._packing = task.features, part.packing
        self._inputs, labels = single_precision(part.rows.inputs.detach().cpu()), part.labels()
        read = suited(task.features, self._inputs)
        self._labels, target = targets_in(task, f"{task.dataset.title}, train labels", labels, read, names)
        details = target | {
            "shape": tuple(self._inputs.shape[1:]),
            "encoding": asdict(encode_given(form_of_rows(self._inputs, self._packing))),
            "unread": unread_rows(task.features, "hold NaN or an infinity"),
        }
        self.outline = Outline("given", task.dataset.classes, details=details, notes=notes)
        self.fingerprint = hash_of([names, self._inputs, part.rows.targets])

    def numbers(self, reading: Reading) -> np.ndarray:
        return self._labels.numbers()  # a factory's inputs are not scaled, so only its targets are read

    def texts(self, reading: Reading) -> tuple[list[str], np.ndarray]:
        return self._labels.texts(reading)

    def encoded(self, findings: Findings) -> tuple[Rows, np.ndarray]:
        targets, usable = self._labels.targets(findings)
        return featurised(
            self._features, TensorRows(self._inputs, torch.from_numpy(targets)), usable, self._packing
        )
