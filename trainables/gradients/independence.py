"""Find, by experiment, any layer through which one row could affect another."""

import math
import random
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_leaves

from trainables.errors import UserError
from trainables.gradients.bits import TensorCopy
from trainables.gradients.hardware import is_out_of_memory
from trainables.gradients.validation import describe
from trainables.rows import Rows

_SAMPLED_ROWS, _ROWS_AT_ONCE = 128, 32
OWN_GENERATOR = (
    "The dataset's rows change from one reading to the next, and not through the global generators. One "
    "row's presence then shifts the draws of the others, so ε does not hold against anyone who can guess "
    "them. Draw from torch's, NumPy's or Python's global generator, or seed your own from one for each row."
)


class Call(NamedTuple):
    name: str
    layer: nn.Module
    inputs: list[Tensor]
    outputs: list[Tensor]


@contextmanager
def seeded(device: torch.device) -> Iterator[None]:
    """Run from a fixed seed, then put every global generator back, so that a seeded run is not disturbed."""
    python, numpy = random.getstate(), np.random.get_state()
    accelerators = [] if device.type == "cpu" else [device]
    try:
        with torch.random.fork_rng(accelerators, device_type=device.type):
            seed_generators()
            for accelerator in accelerators:
                fixed = torch.Generator(accelerator).manual_seed(0).get_state()
                torch.get_device_module(accelerator).set_rng_state(fixed, accelerator)
            yield
    finally:
        random.setstate(python)
        np.random.set_state(numpy)


def seed_generators() -> None:
    """Go back to the CPU's state at the start of `seeded`."""
    random.seed(0)
    np.random.seed(0)
    torch.default_generator.manual_seed(0)


def generator_states() -> object:
    """A value that changes whenever one of the CPU's global generators is drawn from."""
    _, key, *rest = np.random.get_state()
    return random.getstate(), np.asarray(key).tobytes(), rest, torch.get_rng_state().numpy().tobytes()


def has_own_generator(rows: Rows) -> bool:
    """Whether some rows differ when they are read again from the same state of the global generators.

    Draws are dealt by position in the batch, and only those of the global generators can be kept secret.
    With any other, one row's presence changes what the later rows are.
    """
    sample = torch.arange(0, len(rows), max(1, math.ceil(len(rows) / _SAMPLED_ROWS)))

    def read(indices: Tensor) -> list[Tensor]:
        with seeded(torch.device("cpu")):
            return [leaf for leaf in tree_leaves(rows.take(indices)) if isinstance(leaf, Tensor)]

    return any(
        any(TensorCopy(first).differences_from(second))
        for indices in sample.split(_ROWS_AT_ONCE)
        for first, second in zip(read(indices), read(indices), strict=False)
    )


@contextmanager
def evaluating(model: nn.Module) -> Iterator[None]:
    """Put every layer in eval mode, and then back in the mode that it had."""
    modes = [(layer, layer.training) for layer in model.modules()]
    try:
        for layer, _ in modes:
            layer.training = False
        yield
    finally:
        for layer, training in modes:
            layer.training = training


def check_independence(model: nn.Module, rows: Tensor, others: Tensor) -> None:
    """Raise a `UserError` if the model's output for a row depends on its batch, or on earlier batches."""
    _check_stateless(model, rows[:1], others[:1])
    whole = _trace(model, rows)
    for row in (0, len(rows) - 1):
        changed = others.clone()
        changed[row] = rows[row]
        if culprit := _first_differing_layer(whole, _trace(model, changed), (row, len(rows))):
            raise UserError(
                f"{culprit} mixes the rows of a batch: one row's output changes with the others. Compute "
                "each row from that row alone: use GroupNorm or LayerNorm for batch statistics, and "
                "batch_first=True in recurrent and attention layers."
            )


def _check_stateless(model: nn.Module, row: Tensor, other: Tensor) -> None:
    def both_modes() -> tuple[list[Call], list[Call]]:
        with evaluating(model):
            evaluated = _trace(model, row)
        return evaluated, _trace(model, row)

    before = both_modes()
    _trace(model, other)
    for first, second in zip(before, both_modes(), strict=True):
        if culprit := _first_differing_layer(first, second, None):
            raise UserError(
                f"{culprit} gives another output when it sees the same row again, so it could carry one row "
                "over to the next without noise. Keep no state between calls, and draw any random numbers "
                "from torch's global generator."
            )


def _trace(model: nn.Module, rows: Tensor) -> list[Call]:
    """Every layer's call, in the order of finishing, with the model's own last.

    It is empty if the model cannot take these rows, as when it branches on the value of its one row.
    """
    calls: list[Call] = []

    def tensors(values: Any) -> list[Tensor]:
        return [value.detach().clone() for value in tree_leaves(values) if isinstance(value, Tensor)]

    def note(name: str, layer: nn.Module, inputs: Any, outputs: Any) -> None:
        calls.append(Call(name, layer, tensors(inputs), tensors(outputs)))

    with ExitStack() as hooks, seeded(rows.device), torch.no_grad():
        for name, layer in model.named_modules():
            if name and not isinstance(layer, torch.jit.ScriptModule):
                hooks.enter_context(layer.register_forward_hook(partial(note, name)))
        try:
            note("", model, rows, model(rows.clone()))
        except Exception as error:
            if is_out_of_memory(error):
                raise
            return []
    return calls


def _first_differing_layer(first: list[Call], second: list[Call], row: tuple[int, int] | None) -> str | None:
    """If two passes end differently, the first layer that got the same and gave something else.

    With `row`, which is (index, batch size), only that row of each tensor counts.
    """

    def differ(some: list[Tensor], others: list[Tensor]) -> bool:
        pairs = list(zip(some, others, strict=False))
        if row:
            index, n = row
            pairs = [(a[index], b[index]) for a, b in pairs if a.shape[:1] == b.shape[:1] == (n,)]
        return not all(_close(a, b) for a, b in pairs)

    if not first or not second or not differ(first[-1].outputs, second[-1].outputs):
        return None
    for a, b in zip(first, second, strict=False):
        batched = not row or any(x.shape[:1] == (row[1],) for x in a.inputs)
        if a.layer is b.layer and batched and differ(a.outputs, b.outputs) and not differ(a.inputs, b.inputs):
            return describe(a.name, a.layer)
    return describe("", first[-1].layer)


def _close(a: Tensor, b: Tensor) -> bool:
    if a.shape != b.shape or not a.is_floating_point() or not a.numel():
        return torch.equal(a, b)
    a, b = a.nan_to_num(0, 0, 0), b.nan_to_num(0, 0, 0)
    # Atomic additions on a GPU do not repeat to the last bit.
    tolerance = max(1e-5 if a.is_cpu else 1e-3, 2 * torch.finfo(a.dtype).eps)
    return bool((a - b).abs().max() <= tolerance * a.abs().max())
