"""Choose the reader for a task, and finish what it read."""

import torch

from trainables.config.task import Task
from trainables.datasets.builtin import read_builtin
from trainables.datasets.data import Data, Reading
from trainables.datasets.digest import fingerprint
from trainables.datasets.factory import read_factory
from trainables.datasets.featurised import with_features
from trainables.datasets.files import existing
from trainables.datasets.folders import read_folders
from trainables.datasets.npz import read_npz
from trainables.datasets.spelling import listed
from trainables.datasets.storage import targets_of
from trainables.datasets.tables import read_table
from trainables.errors import UserError

FEW_VALIDATION_ROWS = 100
IMBALANCED_SHARE = 0.75


def load(task: Task) -> Data:
    reading = _read(task)
    sets = reading.train, reading.val, reading.test
    identity = fingerprint(sets, reading.classes)
    train, val, test = sets
    if task.features:
        train, val, *rest = with_features(task.features, [rows for rows in sets if rows is not None])
        test = rest[0] if rest else None
    targets = targets_of(val)
    counts = dict(
        zip(reading.classes, targets.bincount(minlength=len(reading.classes)).tolist(), strict=True)
    )
    return Data(
        train=train,
        val=val,
        test=test,
        input_shape=tuple(val.take(torch.tensor([0]))[0].shape[1:]),
        classes=reading.classes,
        fingerprint=identity,
        warnings=(*reading.warnings, *_scoring_warnings(task, counts)),
        summary={
            "rows": {"train": len(train), "validation": len(val), "test": 0 if test is None else len(test)},
            "classes": counts,
            "columns": list(reading.columns),
        },
        preprocessing=reading.preprocessing,
        classes_found=reading.classes_found,
    )


def _read(task: Task) -> Reading:
    spec = task.dataset
    if spec.factory:
        return read_factory(task, spec.factory)
    if spec.path is None:
        return read_builtin(task)
    path = existing(spec.path)
    if path.is_dir():
        return read_folders(task, path)
    return read_npz(task, path) if path.suffix.lower() == ".npz" else read_table(task, path)


def _scoring_warnings(task: Task, counts: dict[str, int]) -> list[str]:
    total = sum(counts.values())
    absent = [label for label, count in counts.items() if count == 0]
    if task.metric == "auc" and len(counts) - len(absent) < 2:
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
    if task.metric == "accuracy" and (share := max(counts.values()) / total) >= IMBALANCED_SHARE:
        warnings.append(
            f"Always answering {max(counts, key=counts.__getitem__)!r} scores {share:.0%} accuracy. "
            "Consider `metric: auc` or `metric: balanced_accuracy`."
        )
    return warnings
