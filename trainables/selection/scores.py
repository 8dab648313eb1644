"""The validation scores of a private search's run: exact on public rows, and otherwise from noisy counts."""

import math

from torch import Tensor, nn

from trainables.datasets import Data
from trainables.models.evaluation import evaluate, outputs
from trainables.training.randomness import Randomness
from trainables.training.run import DIVERGED_LOSS


def exact_scores(model: nn.Module, data: Data) -> dict[str, float]:
    """Empty if the model has diverged."""
    scores = evaluate(model, data.val, len(data.classes))
    if not scores["loss"] <= DIVERGED_LOSS:
        return {}
    return {name: score for name, score in scores.items() if math.isfinite(score)}


def noisy_scores(model: nn.Module, data: Data, metric: str, noise: float) -> dict[str, float]:
    """The one metric, by the Gaussian mechanism: a validation row adds 1 to at most one of the counts."""
    classes = len(data.classes)
    logits, targets = outputs(model, data.val, classes)
    right = (logits.argmax(dim=1) == targets) & logits.isfinite().all(dim=1)

    def noisy(counts: Tensor) -> Tensor:
        return (counts + noise * Randomness(None).normal_like(counts.double())).clamp(min=0)

    if metric == "accuracy":
        score = noisy(right.sum()[None]) / len(targets)
    else:
        hits, misses = (noisy(targets[rows].bincount(minlength=classes)) for rows in (right, ~right))
        score = (hits / (hits + misses).clamp(min=1)).mean()
    # The low bits of floating-point noise can show what it was added to.
    return {metric: round(min(float(score), 1.0), 4)}
