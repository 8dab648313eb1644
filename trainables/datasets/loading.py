"""Choose the reader for a task, and finish what it read."""

from typing import Literal

import numpy as np
import torch
from torch import Tensor

from trainables.basics.spelling import listed
from trainables.config.task import Task
from trainables.datasets.builtin import read_builtin
from trainables.datasets.data import Data, Reading
from trainables.datasets.digest import fingerprint
from trainables.datasets.factory import read_factory
from trainables.datasets.featurised import with_features
from trainables.datasets.files import existing
from trainables.datasets.folders import read_folders
from trainables.datasets.npz import read_npz
from trainables.datasets.persons import PersonRows
from trainables.datasets.posing import pose
from trainables.datasets.storage import targets_of
from trainables.datasets.tables import read_table
from trainables.datasets.tables.typed import is_table_folder
from trainables.errors import UserError
from trainables.problems.problem import Problem

FEW_VALIDATION_ROWS = 100
IMBALANCED_SHARE = 0.75


def load(task: Task, *, features: Literal["cached", "lazy", "none"] = "cached") -> Data:
    """Read a task's rows, split them, and encode them for a model.

    Args:
        task: Its `dataset`, `validation` and `features` say what to read. An exported config is a task.
        features: Whether any features are computed now and cached, only for the rows taken, or not at all.

    Raises:
        UserError: The rows cannot be read as the task describes them.

    Example:
        ```python
        data = trainables.datasets.load(Task(dataset="digits"))
        inputs, targets = data.train.take(torch.arange(8))
        ```
    """
    reading = _read(task)
    sets = reading.train, reading.val, reading.test
    identity = fingerprint(sets, reading.classes, reading.people.values())
    train, val, test = sets
    if task.features and features != "none":
        train, val, *rest = with_features(
            task.features,
            [rows for rows in sets if rows is not None],
            reading.packing,
            lazy=features == "lazy",
        )
        test = rest[0] if rest else None
    targets = targets_of(val)
    sizes = targets.bincount(minlength=len(reading.classes)).tolist() if task.class_weights else []
    problem = pose(task, reading.classes, reading.scale, sizes)
    return Data(
        train=PersonRows(train, reading.people["train"]) if reading.people else train,
        val=val,
        test=test,
        input_shape=tuple(val.take(torch.tensor([0]))[0].shape[1:]),
        classes=reading.classes,
        fingerprint=identity,
        warnings=(*reading.warnings, *_scoring_warnings(task, problem, targets)),
        summary={
            "rows": {"train": len(train), "validation": len(val), "test": 0 if test is None else len(test)},
            **_people_in_summary(reading.people),
            "classes": problem.count_targets(targets),
            "columns": list(reading.columns),
        },
        preprocessing=reading.preprocessing,
        classes_found=reading.classes_found,
        caveats=reading.caveats,
        split_rows=reading.split_rows,
        people=reading.people,
        packing=None if task.features and features != "none" else reading.packing,
        posed=problem,
    )


def _people_in_summary(people: dict[str, np.ndarray]) -> dict[str, dict[str, int]]:
    if not people:
        return {}
    names = {"train": "train", "val": "validation", "test": "test"}
    return {"people": {name: len(np.unique(people.get(key, []))) for key, name in names.items()}}


def _read(task: Task) -> Reading:
    spec = task.dataset
    if spec.factory:
        return read_factory(task, spec.factory)
    if spec.path is None:
        return read_builtin(task)
    path = existing(spec.path)
    if path.is_dir() and not is_table_folder(path):
        return read_folders(task, path)
    return read_npz(task, path) if path.suffix.lower() == ".npz" else read_table(task, path)


def _scoring_warnings(task: Task, problem: Problem, targets: Tensor) -> list[str]:
    counts, total = problem.count_targets(targets), len(targets)
    absent = [label for label, count in counts.items() if count == 0]
    if task.kind == "classification" and task.metric == "auc" and len(counts) - len(absent) < 2:
        raise UserError(
            "AUC needs two classes among the validation rows, which hold one. Raise `validation`."
        )
    warnings = []
    if total < FEW_VALIDATION_ROWS:
        warnings.append(
            f"With only {total} validation rows, scores are rough. Raise `validation` if you can."
        )
    if absent:
        warnings.append(
            f"No validation row has the label {listed(absent)}, so scores say nothing about it. "
            "Check for a misspelt label, or raise `validation`."
        )
    if task.kind != "classification":
        return warnings
    answer = max(counts, key=counts.__getitem__)
    share = counts[answer] / total
    if task.metric in ("f1", "average_precision") and len(counts) == 2 and answer == problem.classes[-1]:
        warnings.append(
            f"{task.metric} is taken of the last class, {answer!r}, which is the commoner. To score the "
            "other, list it last in dataset.classes."
        )
    if task.metric == problem.default_metric and share >= IMBALANCED_SHARE:
        warnings.append(
            f"Always answering {answer!r} scores {share:.0%} accuracy. "
            "Consider `metric: auc` or `metric: balanced_accuracy`, which also weights the classes."
        )
    return warnings
