"""Scores of a model on held-out rows."""

import torch
from torch import Tensor, nn

from trainables.datasets.storage import batches
from trainables.problems.classification import Problem
from trainables.problems.metrics import METRICS
from trainables.rows import Rows

# On a CPU, a batch whose activations stay in cache is faster than a larger one.
INPUT_VALUES_PER_BATCH = {"cpu": 2**16, "other": 2**21}


def evaluate(model: nn.Module, rows: Rows, problem: Problem) -> dict[str, float]:
    """Every metric, by name."""
    device = _device_of(model)
    # A dataset or a model may draw random numbers, and scoring must not change the training that follows.
    with torch.random.fork_rng([device] if device.type == "cuda" else []):
        predictions = problem.predictions(*outputs(model, rows, problem))
    return {name: metric.score(predictions) for name, metric in METRICS.items()}


@torch.no_grad()
def outputs(model: nn.Module, rows: Rows, problem: Problem) -> tuple[Tensor, Tensor]:
    """The model's outputs in evaluation mode, and the targets, both on the CPU."""
    device = _device_of(model)
    budget = INPUT_VALUES_PER_BATCH["cpu" if device.type == "cpu" else "other"]
    size = min(max(budget // rows.take(torch.tensor([0]))[0].numel(), 16), 4096)
    modes = [(module, module.training) for module in model.modules()]
    model.eval()
    try:
        answers, targets = zip(
            *((problem.checked(model(x.to(device)), len(x)), y) for x, y in batches(rows, size)),
            strict=True,
        )
    finally:
        for module, training in modes:
            module.training = training
    return torch.cat(answers).cpu(), torch.cat(targets).cpu()


def _device_of(model: nn.Module) -> torch.device:
    return next((parameter.device for parameter in model.parameters()), torch.device("cpu"))
