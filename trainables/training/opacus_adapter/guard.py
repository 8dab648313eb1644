"""Check that Opacus finds one gradient for each row of a model's batch, and from that row alone.

The model is run on made-up rows, so the verdict says nothing about real ones.
"""

import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional as F
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves, tree_map_only

from trainables.errors import UserError
from trainables.gradients.guard import summary, zero_parameters_randomised
from trainables.gradients.hardware import is_out_of_memory
from trainables.gradients.independence import check_independence, seeded
from trainables.gradients.objective import Objective
from trainables.gradients.state import unchanged
from trainables.training import generators
from trainables.training.opacus_adapter import hooks

_ROWS, _OTHERS = [0, 1, 2], [3, 4, 5]
_USE_TRAINER = "or use trainables.PrivateTrainer, which finds each row's gradient by itself."
_DROPOUTS = (F.dropout, F.dropout1d, F.dropout2d, F.dropout3d, F.alpha_dropout, F.feature_alpha_dropout)


class _NoDropout(TorchFunctionMode):
    """Masks are dealt by position, so with them a row could not be compared across batches of two sizes."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        return args[0] if func in _DROPOUTS else func(*args, **(kwargs or {}))


class _MadeUpCall(nn.Module):
    """Calls the model as the user did, but on made-up rows, which its one input picks by index."""

    def __init__(self, model: nn.Module, inputs: Any, rows: int, fill: Callable[[Tensor], Tensor]) -> None:
        super().__init__()
        self.model = model
        self._by_row: set[int] = set()

        def made_up(real: Tensor) -> Tensor:
            if real.shape[:1] != (rows,):
                return real.detach()
            values = fill(torch.empty(len(_ROWS + _OTHERS), *real.shape[1:], device="cpu"))
            values = (values if real.is_floating_point() else values.round()).to(real.device, real.dtype)
            self._by_row.add(id(values))
            return values

        self._inputs = tree_map_only(Tensor, made_up, inputs)

    def forward(self, picked: Tensor) -> Any:
        args, kwargs = tree_map_only(
            Tensor, lambda x: x[picked.to(x.device)] if id(x) in self._by_row else x.clone(), self._inputs
        )
        with _NoDropout():
            return self.model(*args, **kwargs)


def examine(objective: Objective, inputs: Any, rows: int, loss_reduction: str) -> None:
    """Raise a `UserError` unless rows stay apart. Of the call's rows, only types and shapes are used."""
    device = objective.device
    with (
        seeded(device),
        objective.autocast(False),
        _gradients_set_aside(objective),
        zero_parameters_randomised(objective, torch.Generator().manual_seed(0)),
        unchanged(objective.model),
    ):
        call = _runnable(objective.model, inputs, rows)
        before = generators.states(device)
        with torch.no_grad():
            call(torch.tensor(_ROWS))
        draws = generators.states(device) != before
        check_independence(call, torch.tensor(_ROWS, device=device), torch.tensor(_OTHERS, device=device))

        found = _row_gradients(objective, call, _ROWS, loss_reduction)
        _check_complete(objective, found, len(_ROWS) if loss_reduction == "mean" else 1)
        # Each has one of the rows among others. Without random draws, its place and the size change too.
        batches = [([0, 3, 4], 0), ([3, 4, 2], 2)] if draws else [([0, 3, 4], 0), ([2, 3], 2)]
        for batch, row in batches:
            again = _row_gradients(objective, call, batch, loss_reduction)
            ours = {name: each[row] for name, each in found.items()}
            if name := _differing(ours, {name: each[batch.index(row)] for name, each in again.items()}):
                raise UserError(
                    f"The model mixes the rows of a batch: one row's gradient for `{name}` changes with the "
                    "others, or with their number. Compute each row from that row alone, and keep rows along "
                    "the first dimension of every layer's input, in one order: pack sequences only if "
                    "collate_fn has sorted them, with enforce_sorted=True."
                )


def check_padding(objective: Objective, inputs: Any, rows: int, earlier: list[torch.Size]) -> None:
    """Rows had the `earlier` shapes in another batch, so one may pad the others. That must not matter."""

    def outputs(padded: bool) -> list[Tensor]:
        shapes = iter(earlier)

        def made_up(real: Tensor) -> Tensor:
            sizes = list(zip(real.shape[1:], next(shapes), strict=True))
            if real.shape[:1] != (rows,):
                return real
            values = real.new_zeros(2, *map(max if padded else min, sizes))
            values[(slice(None), *(slice(min(pair)) for pair in sizes))] = 1
            return values

        args, kwargs = tree_map_only(Tensor, made_up, inputs)
        with seeded(objective.device), _NoDropout():
            return [x for x in tree_leaves(objective.model(*args, **kwargs)) if isinstance(x, Tensor)]

    refusal = UserError(
        "The shape of a row changes from batch to batch, and zeros at its end change the model's output. So "
        "one long row would change every other row's gradient, and ε would not hold. Pad every batch to one "
        "fixed length, or mask the padding in the model."
    )
    with (
        torch.no_grad(),
        objective.autocast(False),
        zero_parameters_randomised(objective, torch.Generator().manual_seed(0)),
        unchanged(objective.model),
    ):
        try:
            pairs = list(zip(outputs(padded=False), outputs(padded=True), strict=True))
        except Exception as error:
            if is_out_of_memory(error):
                raise
            raise refusal from error
    for short, long in pairs:
        if short.shape != long.shape or _differing({"output": short}, {"output": long}):
            raise refusal


def check_one_for_each_row(gradients: Mapping[str, Tensor | None], rows: int) -> None:
    for name, each in gradients.items():
        if each is not None and len(each) != rows:
            raise UserError(
                f"Opacus does not find one gradient of `{name}` for each row, so a row's effect cannot be "
                f"bounded. Keep rows along the first dimension of that layer's input, {_USE_TRAINER}"
            )


def _runnable(model: nn.Module, inputs: Any, rows: int) -> _MadeUpCall:
    """Random rows, or plainer ones if the model fails on those, as it may on a sequence length of zero."""
    errors = []
    for fill in (torch.rand_like, _ones_and_twos, torch.ones_like, torch.zeros_like):
        call = _MadeUpCall(model, inputs, rows, fill)
        try:
            with torch.no_grad():
                call(torch.tensor(_ROWS + _OTHERS))
            return call
        except Exception as error:
            if is_out_of_memory(error):
                raise
            errors.append(error)
    raise UserError(
        f"The model fails on made-up rows with the types and shapes of yours: {summary(errors[0])}. It must "
        "take any number of rows, along the first dimension of its inputs."
    ) from errors[0]


def _ones_and_twos(like: Tensor) -> Tensor:
    """Lengths that are out of order, to show up a model that sorts its rows by them."""
    return 1.0 + torch.arange(len(like)) % 2 if like.ndim == 1 else 1 + torch.rand_like(like)


def _row_gradients(objective: Objective, call: nn.Module, batch: list[int], reduction: str) -> dict[str, Any]:
    """Opacus's gradients by row, for a made-up loss. The batch's own gradient is left in `.grad`."""
    hooks.forget_forward(objective.model)
    for parameter in objective.parameters.values():
        vars(parameter)["grad_sample"] = parameter.grad = None
    with seeded(objective.device):
        outputs = [x for x in tree_leaves(call(torch.tensor(batch))) if getattr(x, "requires_grad", False)]
    # The sine, with a phase for each output, has no symmetry in which gradients could cancel.
    by_row = [x.reshape(len(x), -1) for x in outputs if x.shape[:1] == (len(batch),)]
    losses = [(x + torch.arange(x.shape[1], device=x.device)).sin().sum() for x in by_row]
    if reduction == "mean":
        losses = [loss / len(batch) for loss in losses]
    losses += [x for x in outputs if not x.ndim]  # a loss that the model computes itself
    if not losses:
        raise UserError(
            "The model returns no trainable output with rows along its first dimension. Return such a "
            "tensor, or a tuple or a dict of them."
        )
    with _no_recomputing(objective.model), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Full backward hook is firing")  # of every model under Opacus
        torch.autograd.backward(losses)
    gradients = {name: vars(parameter)["grad_sample"] for name, parameter in objective.parameters.items()}
    check_one_for_each_row(gradients, len(batch))
    return {name: each for name, each in gradients.items() if each is not None}


def _check_complete(objective: Objective, found: dict[str, Tensor], divisor: int) -> None:
    """Compare the rows' gradients with the batch's."""
    whole = {name: p.grad.to_dense() for name, p in objective.parameters.items() if p.grad is not None}
    for name in whole:
        if name not in found:
            raise UserError(
                f"Opacus finds no gradient by row for `{name}`, as when a parameter is used outside its "
                f"layer's forward pass. Call the layer, or freeze the parameter, {_USE_TRAINER}"
            )
    if wrong := _differing(whole, {name: each.sum(0) / divisor for name, each in found.items()}):
        warnings.warn(
            f"Opacus's gradients by row for `{wrong}` do not add up to the true gradient, as when a "
            "parameter is also used outside its layer. ε holds, but training may suffer. Call the layer, "
            f"{_USE_TRAINER}",
            stacklevel=2,
        )


def _differing(first: dict[str, Tensor], second: dict[str, Tensor]) -> str | None:
    """The first parameter whose gradients differ by more than rounding."""
    if not first:
        return None
    # A GPU's convolutions round to TF32 by default.
    coarse = any(each.element_size() < 4 or not each.is_cpu for each in first.values())
    first, second = ({k: v.float().nan_to_num(0, 0, 0) for k, v in some.items()} for some in (first, second))
    floor = 0.05 * max(float(each.norm()) for each in first.values())  # a tiny gradient is mostly rounding
    for name, each in first.items():
        if (each - second.get(name, 0)).norm() > (0.1 if coarse else 0.002) * (each.norm() + floor):
            return name
    return None


@contextmanager
def _no_recomputing(model: nn.Module) -> Iterator[None]:
    def refuse(*_: Any) -> None:
        raise UserError(
            "The model repeats its forward pass during the backward pass, as activation checkpointing does, "
            "and would not draw the same dropout masks. Turn that off, and save memory with "
            "BatchMemoryManager."
        )

    with ExitStack() as handles:
        for layer in model.modules():
            if not isinstance(layer, torch.jit.ScriptModule):
                handles.enter_context(layer.register_forward_pre_hook(refuse))
        yield


@contextmanager
def _gradients_set_aside(objective: Objective) -> Iterator[None]:
    kept = [(p, p.grad, vars(p).get("grad_sample")) for p in objective.parameters.values()]
    try:
        yield
    finally:
        hooks.forget_forward(objective.model)
        for parameter, grad, by_row in kept:
            parameter.grad, vars(parameter)["grad_sample"] = grad, by_row
