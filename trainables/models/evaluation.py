"""Scores of a model on held-out rows."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

import torch
from torch import Tensor, nn
from torch.nn.parameter import is_lazy

from trainables.datasets.storage import batches
from trainables.gradients.state import unchanged
from trainables.problems.classification import Predictions, Problem
from trainables.problems.metrics import METRICS
from trainables.rows import Rows

# On a CPU, a batch whose activations stay in cache is faster than a larger one.
INPUT_VALUES_PER_BATCH = {"cpu": 2**16, "other": 2**21}


def evaluate(model: nn.Module, rows: Rows, problem: Problem) -> dict[str, float]:
    """Every metric, by name."""
    return scores_of(predictions_on(model, rows, problem))


def scores_of(predictions: Predictions) -> dict[str, float]:
    return {name: metric.score(predictions) for name, metric in METRICS.items()}


def predictions_on(model: nn.Module, rows: Rows, problem: Problem) -> Predictions:
    device = _device_of(model)
    # A dataset or a model may draw random numbers, and scoring must not change the training that follows.
    with torch.random.fork_rng([device] if device.type == "cuda" else []):
        return problem.predictions(*held_out_outputs(model, rows, problem))


def held_out_outputs(model: nn.Module, rows: Rows, problem: Problem) -> tuple[Tensor, Tensor]:
    """Like `outputs`, for a model that may yet be saved: it is refused if it keeps anything of these rows."""
    if any(map(is_lazy, (*model.parameters(), *model.buffers()))):
        return outputs(model, rows, problem)  # it has no values yet, and no trainer would take it
    with _evaluating(model), unchanged(model) as snapshot:
        return _outputs(model, rows, problem, snapshot.check_row)


def outputs(model: nn.Module, rows: Rows, problem: Problem) -> tuple[Tensor, Tensor]:
    """The model's outputs in evaluation mode, and the targets, both on the CPU."""
    with _evaluating(model):
        return _outputs(model, rows, problem, lambda: None)


@torch.no_grad()
def _outputs(
    model: nn.Module, rows: Rows, problem: Problem, after_batch: Callable[[], None]
) -> tuple[Tensor, Tensor]:
    device = _device_of(model)
    budget = INPUT_VALUES_PER_BATCH["cpu" if device.type == "cpu" else "other"]
    size = min(max(budget // rows.take(torch.tensor([0]))[0].numel(), 16), 4096)
    answers, targets = [], []
    for x, y in batches(rows, size):
        # A copy, since the model may return memory that it will use again.
        answers.append(problem.checked(model(x.to(device)), len(x)).clone())
        targets.append(y)
        after_batch()
    return torch.cat(answers).cpu(), torch.cat(targets).cpu()


@contextmanager
def _evaluating(model: nn.Module) -> Iterator[None]:
    modes = [(module, module.training) for module in model.modules()]
    model.eval()
    try:
        yield
    finally:
        for module, training in modes:
            module.training = training


def _device_of(model: nn.Module) -> torch.device:
    return next((parameter.device for parameter in model.parameters()), torch.device("cpu"))
