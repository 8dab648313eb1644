"""Scores of a model on held-out rows."""

import math

import numpy as np
import torch
from torch import Tensor, nn

from trainables.datasets.storage import batches
from trainables.errors import UserError
from trainables.rows import Rows

# On a CPU, a batch whose activations stay in cache is faster than a larger one.
INPUT_VALUES_PER_BATCH = {"cpu": 2**16, "other": 2**21}


def evaluate(model: nn.Module, rows: Rows, n_classes: int) -> dict[str, float]:
    """Accuracy, balanced accuracy, AUC and cross-entropy.

    Balanced accuracy and AUC (one class against the rest) are means over the classes that `rows` hold.
    A row whose outputs are not finite counts as wrong, and makes the loss and the AUC NaN.
    """
    device = _device_of(model)
    # A dataset or a model may draw random numbers, and scoring must not change the training that follows.
    with torch.random.fork_rng([device] if device.type == "cuda" else []):
        logits, targets = outputs(model, rows, n_classes)
    finite = logits.isfinite().all(dim=1)
    correct = (logits.argmax(dim=1) == targets) & finite
    counts = targets.bincount(minlength=n_classes)
    recalls = targets[correct].bincount(minlength=n_classes).double() / counts
    scores = {
        "accuracy": correct.double().mean().item(),
        "balanced_accuracy": recalls[counts > 0].mean().item(),
    }
    if not finite.all():
        return scores | {"auc": math.nan, "loss": math.nan}
    log_probabilities = logits.double().log_softmax(dim=1)
    return scores | {
        "auc": _auc(log_probabilities.numpy(), targets.numpy()),
        "loss": nn.functional.nll_loss(log_probabilities, targets).item(),
    }


@torch.no_grad()
def outputs(model: nn.Module, rows: Rows, n_classes: int) -> tuple[Tensor, Tensor]:
    """The model's logits in evaluation mode, and the targets, both on the CPU."""
    device = _device_of(model)
    budget = INPUT_VALUES_PER_BATCH["cpu" if device.type == "cpu" else "other"]
    size = min(max(budget // rows.take(torch.tensor([0]))[0].numel(), 16), 4096)
    modes = [(module, module.training) for module in model.modules()]
    model.eval()
    try:
        logits, targets = zip(
            *((_checked(model(x.to(device)), len(x), n_classes), y) for x, y in batches(rows, size)),
            strict=True,
        )
    finally:
        for module, training in modes:
            module.training = training
    return torch.cat(logits).cpu(), torch.cat(targets).cpu()


def _device_of(model: nn.Module) -> torch.device:
    return next((parameter.device for parameter in model.parameters()), torch.device("cpu"))


def _checked(logits: object, n_rows: int, n_classes: int) -> Tensor:
    if not isinstance(logits, Tensor) or logits.shape != (n_rows, n_classes):
        found = f"shape {tuple(logits.shape)}" if isinstance(logits, Tensor) else f"a {type(logits).__name__}"
        raise UserError(
            f"The model returned {found} for {n_rows} rows. "
            f"Return one logit for each class: a tensor of shape ({n_rows}, {n_classes})."
        )
    return logits


def _auc(scores: np.ndarray, targets: np.ndarray) -> float:
    areas = []
    for label in np.unique(targets):
        positive, negative = (np.sort(scores[rows, label]) for rows in (targets == label, targets != label))
        if not len(negative):
            return math.nan
        # The share of (positive, negative) pairs in the right order, with ties as halves.
        below = negative.searchsorted(positive, "left") + negative.searchsorted(positive, "right")
        areas.append(below.mean() / 2 / len(negative))
    return float(np.mean(areas))
