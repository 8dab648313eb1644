"""Targets that are not one class: a number, several labels, or whatever the user's loss takes."""

from collections.abc import Mapping, Sequence

import numpy as np

from trainables.basics.spelling import fold
from trainables.config.task import Task
from trainables.datasets.arrays import LARGEST
from trainables.datasets.classes import Classes
from trainables.datasets.sharing import Sharing
from trainables.datasets.splits import Split
from trainables.errors import UserError

_ANSWERS = dict.fromkeys(("1", "true", "t", "yes", "y"), 1.0) | dict.fromkeys(
    ("0", "false", "f", "no", "n"), 0.0
)


def other_targets(
    task: Task,
    values: Mapping[str, np.ndarray],
    chosen: Split,
    names: Sequence[str] | None = None,
    sharing: Sharing | None = None,
) -> Classes:
    """`values` are the targets of each source. `sharing` is as for `choose_classes`."""
    values = {key: checked(task, f"the {key} targets", each) for key, each in values.items()}
    if task.kind == "custom":
        return Classes((), values)
    if task.kind == "multilabel":
        labels = tuple(names or map(str, range(values["train"].shape[1])))
        if any(each.shape[1] != len(labels) for each in values.values()):
            raise UserError(
                f"Each row needs a 0 or a 1 for each of the {len(labels)} labels. Correct the sets."
            )
        return Classes(labels, {key: each.astype(np.float32) for key, each in values.items()})
    held_out = [np.delete(each, chosen.pool) if key == "train" else each for key, each in values.items()]
    scale = task.dataset.target_scale or (sharing or Sharing(task.dataset.min_count or 1)).scale(
        np.concatenate(held_out).astype(np.float64).clip(-LARGEST, LARGEST)
    )
    if scale is None:
        raise UserError("Too few rows are held out to give the target a scale. Declare it in dataset.target.")
    return Classes((), {key: scaled(each, scale) for key, each in values.items()}, scale=scale)


def scaled(values: np.ndarray, scale: Sequence[float]) -> np.ndarray:
    with np.errstate(all="ignore"):
        return ((values.astype(np.float64) - scale[0]) / scale[1]).clip(-LARGEST, LARGEST).astype(np.float32)


def yes_or_no(text: str) -> float:
    """1 or 0, or NaN if the text is neither."""
    return _ANSWERS.get(fold(text), np.nan)


def shaped(task: Task, title: str, values: np.ndarray) -> np.ndarray:
    """An array of targets, if its type and shape suit the task."""
    if task.kind == "regression" and values.shape[1:] == (1,):
        values = values[:, 0]
    wanted = {"regression": (1, "one number"), "multilabel": (2, "a 0 or a 1 for each label")}
    ndim, words = wanted.get(task.kind, (max(values.ndim, 1), "numbers"))
    if values.dtype.kind not in "biuf" or values.ndim != ndim:
        raise UserError(f"For {task.kind}, {title} of {task.dataset.title} must hold {words} for each row.")
    return values.astype(np.float32) if task.kind == "custom" and values.dtype.kind == "f" else values


def are_valid(task: Task, values: np.ndarray) -> np.ndarray:
    """For each row of `shaped` targets."""
    valid = np.isin(values, (0, 1)) if task.kind == "multilabel" else np.isfinite(values)
    return np.asarray(valid.all(axis=tuple(range(1, valid.ndim))))


def checked(task: Task, title: str, values: np.ndarray) -> np.ndarray:
    values = shaped(task, title, values)
    if not (valid := are_valid(task, values)).all():
        fault = "is not all 0s and 1s" if task.kind == "multilabel" else "is not finite"
        raise UserError(
            f"In {title} of {task.dataset.title}, row {valid.argmin()} {fault}. Correct or remove it."
        )
    return values
