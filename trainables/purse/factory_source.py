"""The training rows of the user's factory, for the purse. They are used as they come, with no scaling."""

from dataclasses import asdict, replace

import numpy as np
import torch

from trainables.config.task import Task
from trainables.datasets.digest import hash_of
from trainables.datasets.factory import call_factory, rows_of, single_precision
from trainables.purse.features import featurised, suited, unread_rows
from trainables.purse.on_demand_source import OnDemandSource, form_of_rows
from trainables.purse.row_labels import labels_in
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
    sets, names, caveats = call_factory(task, reference)
    rows = rows_of(f"the train set of {task.dataset.title}", sets["train"])
    names, notes = names or task.dataset.classes, ignored_sets(sets)
    source: TensorSource | OnDemandSource
    if isinstance(rows, TensorRows):
        source = TensorSource(task, rows, names, notes)
    else:
        source = OnDemandSource(task, rows, names, notes)
    source.outline = replace(source.outline, details={**source.outline.details, "caveats": caveats})
    return source


class TensorSource:
    """Rows that are all in memory. Their type, and the shape of a row, are public."""

    people: np.ndarray | None = None

    def __init__(
        self, task: Task, rows: TensorRows, names: tuple[str, ...] | None, notes: tuple[str, ...]
    ) -> None:
        self._features, self._inputs = task.features, single_precision(rows.inputs.detach().cpu())
        labels = rows.targets.detach().cpu()
        array = (labels.float() if labels.dtype == torch.bfloat16 else labels).numpy()
        read = suited(task.features, self._inputs)
        self._labels = labels_in(f"{task.dataset.title}, train labels", array, names, read)
        details = {
            "shape": tuple(self._inputs.shape[1:]),
            "encoding": asdict(encode_given(form_of_rows(self._inputs))),
            "unread": unread_rows(task.features, "hold NaN or an infinity"),
        }
        self.outline = Outline("given", task.dataset.classes, details=details, notes=notes)
        self.fingerprint = hash_of([names, self._inputs, labels])

    def numbers(self, reading: Reading) -> np.ndarray:
        raise LookupError("A factory's rows are not scaled, so no number is read.")

    def texts(self, reading: Reading) -> tuple[list[str], np.ndarray]:
        return self._labels.texts(reading)

    def encoded(self, findings: Findings) -> tuple[Rows, np.ndarray]:
        targets, usable = self._labels.targets(findings.classes)
        return featurised(self._features, TensorRows(self._inputs, torch.from_numpy(targets)), usable)
