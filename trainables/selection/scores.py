"""The validation scores of a private search's run: exact on public rows, and otherwise from noisy counts."""

import math

from torch import Tensor, nn

from trainables.datasets import Data
from trainables.datasets.persons import PersonRows
from trainables.models.evaluation import evaluate, held_out_outputs
from trainables.problems.metrics import METRICS
from trainables.training.randomness import Randomness
from trainables.training.run import DIVERGED_LOSS


def exact_scores(model: nn.Module, data: Data) -> dict[str, float]:
    """Empty if the model has diverged."""
    scores = evaluate(model, data.val, data.problem)
    if not scores["loss"] <= DIVERGED_LOSS:
        return {}
    return {name: score for name, score in scores.items() if math.isfinite(score)}


def noisy_scores(model: nn.Module, data: Data, metric: str, noise: float) -> dict[str, float]:
    """The one metric, by the Gaussian mechanism: a row, or a person, adds 1 to at most one of the counts."""
    rows = PersonRows(data.val, data.people["val"]).one_row_each() if data.people else data.val
    predictions = data.problem.predictions(*held_out_outputs(model, rows, data.problem, alone=True))

    def add_noise(counts: Tensor) -> Tensor:
        return (counts + noise * Randomness(None).normal_like(counts.double())).clamp(min=0)

    noisy = METRICS[metric].noisy
    assert noisy is not None  # the sweep file's schema refuses any other metric
    # The low bits of floating-point noise can show what it was added to.
    return {metric: round(noisy(predictions, add_noise), 4)}
