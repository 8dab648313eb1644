"""Scores of a model on held-out rows."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

import torch
from torch import Tensor, nn
from torch.nn.parameter import is_lazy

from trainables.basics import padding
from trainables.basics.packing import Unpacking, logits_of
from trainables.datasets.storage import batches
from trainables.gradients import hardware
from trainables.gradients.state import unchanged
from trainables.problems.metrics import METRICS, metrics_of
from trainables.problems.predictions import Predictions
from trainables.problems.problem import Problem
from trainables.rows import Rows

# On a CPU, a batch whose activations stay in cache is faster than a larger one.
INPUT_VALUES_PER_BATCH = {"cpu": 2**16, "other": 2**21}
_LARGE_MODEL, _ROWS_OF_A_LARGE_MODEL = 5_000_000, {"cpu": 16, "other": 128}  # parameters, and rows at once
_GROUPED_ROWS = 1024


def evaluate(model: nn.Module, rows: Rows, problem: Problem, most: int | None = None) -> dict[str, float]:
    """Every metric of the problem, by name. The model gets `most` rows at once, or fewer."""
    return scores_of(predictions_on(model, rows, problem, most))


def scores_of(predictions: Predictions) -> dict[str, float]:
    names = metrics_of(predictions.kind, has_scorer=predictions.scorer is not None)
    return {name: METRICS[name].score(predictions) for name in names}


def predictions_on(model: nn.Module, rows: Rows, problem: Problem, most: int | None = None) -> Predictions:
    device = _device_of(model)
    # A dataset or a model may draw random numbers, and scoring must not change the training that follows.
    with torch.random.fork_rng([device] if device.type == "cuda" else []):
        return problem.predictions(*held_out_outputs(model, rows, problem, most))


def held_out_outputs(
    model: nn.Module, rows: Rows, problem: Problem, most: int | None = None, *, alone: bool = False
) -> tuple[Tensor, Tensor]:
    """What scoring needs of the outputs, and the targets. The model is refused if it keeps anything of them.

    With `alone`, the model sees each row by itself. A score with noise needs that of the user's model: the
    check for one that mixes rows is made on made-up rows, and real ones may bring out more.
    """

    def kept(x: Tensor, y: Tensor) -> Tensor:
        return problem.kept(problem.checked(logits_of(model(x)), len(x)), y)

    if any(map(is_lazy, (*model.parameters(), *model.buffers()))):
        with _evaluating(model):  # it has no values yet, and no trainer would take it
            return _in_batches(model, rows, kept, most)
    with _evaluating(model), unchanged(model) as snapshot:

        def watched(x: Tensor, y: Tensor) -> Tensor:
            try:
                return kept(x, y).clone()
            finally:
                snapshot.check_row()

        def each_alone(x: Tensor, y: Tensor) -> Tensor:
            try:
                return torch.vmap(kept, randomness="different")(x[:, None].clone(), y[:, None])[:, 0]
            except Exception:  # it does something that vmap cannot follow
                pass
            finally:
                snapshot.check()
            return torch.cat([watched(*row) for row in zip(x.split(1), y.split(1), strict=True)])

        return _in_batches(model, rows, each_alone if alone else watched, most)


def outputs(model: nn.Module, rows: Rows, problem: Problem) -> Tensor:
    """The model's outputs in evaluation mode, on the CPU."""
    with _evaluating(model):
        return _in_batches(model, rows, lambda x, _: problem.checked(logits_of(model(x)), len(x)), None)[0]


def rows_at_once(model: nn.Module, rows: Rows) -> int:
    where = "cpu" if _device_of(model).type == "cpu" else "other"
    size = min(max(INPUT_VALUES_PER_BATCH[where] // rows.take(torch.tensor([0]))[0].numel(), 16), 4096)
    is_large = sum(p.numel() for p in model.parameters() if not is_lazy(p)) > _LARGE_MODEL
    return min(size, _ROWS_OF_A_LARGE_MODEL[where]) if is_large else size


@torch.no_grad()
def _in_batches(
    model: nn.Module, rows: Rows, work: Callable[[Tensor, Tensor], Tensor], most: int | None
) -> tuple[Tensor, Tensor]:
    device, size = _device_of(model), min(rows_at_once(model, rows), most or 4096)

    def within_memory(x: Tensor, y: Tensor) -> Tensor:
        nonlocal size
        if len(x) > size:
            return torch.cat(
                [within_memory(*part) for part in zip(x.split(size), y.split(size), strict=True)]
            )
        if len(x) == 1:
            return hardware.retrying(lambda: work(x.to(device), y.to(device)).cpu().clone(), device)
        try:
            # A copy, since the model may return memory that it will use again.
            return work(x.to(device), y.to(device)).to("cpu", copy=True)
        except Exception as error:
            if not hardware.is_out_of_memory(error):
                raise
        hardware.release_memory()
        size = len(x) // 2
        return within_memory(x, y)

    def by_length(x: Tensor, y: Tensor) -> Tensor:
        assert isinstance(model, Unpacking)
        groups = list(padding.groups(model.packing, x, y.new_zeros(len(y))))
        found = [within_memory(model.packing.cut(x[group], length), y[group]) for length, group in groups]
        return torch.cat(found)[torch.cat([group for _, group in groups]).argsort().cpu()]

    cuts = isinstance(model, Unpacking) and model.ignores_padding
    answers, targets = [], []
    for x, y in batches(rows, _GROUPED_ROWS if cuts else size):
        answers.append((by_length if cuts else within_memory)(x, y))
        targets.append(y)
    return torch.cat(answers), torch.cat(targets).cpu()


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
