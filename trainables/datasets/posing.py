"""The problem that a task poses on its data."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from trainables.basics import user_code
from trainables.basics.packing import logits_of
from trainables.basics.spelling import Vocabulary, listed
from trainables.config.references import factory_title
from trainables.config.task import Task
from trainables.errors import UserError
from trainables.problems.kinds import KINDS
from trainables.problems.problem import Problem

_MOST_WEIGHT = 100  # of the rarest class, against the commonest


def pose(
    task: Task, classes: Sequence[str], scale: Sequence[float] | None, sizes: Sequence[float]
) -> Problem:
    """`sizes` are the classes' counts or shares, among held-out rows or with noise."""
    if task.threshold and task.kind == "classification" and len(classes) != 2:
        raise UserError(f"threshold needs two classes, and there are {len(classes)}. Use class_weights.")
    return KINDS[task.kind](
        tuple(classes),
        (scale[0], scale[1]) if scale else (0.0, 1.0),
        task.threshold,
        _weights(task.class_weights, classes, sizes),
        _on_logits(user_code.find(task.loss)) if task.loss else None,
        _blamed(task.scorer) if task.scorer else None,
    )


def _weights(
    given: str | Mapping[str, float] | None, classes: Sequence[str], sizes: Sequence[float]
) -> tuple[float, ...] | None:
    if given == "balanced":
        ratios = [max(sizes) / max(size, max(sizes) / _MOST_WEIGHT) for size in sizes]
        return tuple(2 ** (round(2 * math.log2(ratio)) / 2) for ratio in ratios)
    if not isinstance(given, Mapping):
        return None
    weights, vocabulary = [1.0] * len(classes), Vocabulary(classes)
    for label, weight in given.items():
        if (position := vocabulary.find(label)) < 0:
            raise UserError(f"class_weights names {label!r}, but the classes are {listed(classes, 10)}.")
        weights[position] = weight
    return tuple(weights)


def _on_logits(loss: Callable[..., Any]) -> Callable[..., Any]:
    return lambda outputs, targets: loss(logits_of(outputs), targets)


def _blamed(reference: str) -> Callable[..., float]:
    function = user_code.find(reference)

    def score(*arguments: Any) -> float:
        with user_code.blamed_on(f"The metric {factory_title(reference)}"):
            return float(function(*arguments))

    return score
