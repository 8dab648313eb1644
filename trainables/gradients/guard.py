"""Check a model before training: its rows must be independent, and the fast path must match the loop.

The check sees only synthetic rows, so its verdict says nothing about real ones.
"""

import random
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from trainables.basics import padding
from trainables.basics.packing import Packing
from trainables.errors import UserError
from trainables.gradients import fast, reference
from trainables.gradients.hardware import is_out_of_memory
from trainables.gradients.independence import check_independence, evaluating, seeded
from trainables.gradients.objective import Objective
from trainables.gradients.state import unchanged

N_ROWS = 3
SHORT = 16  # positions, to which made-up rows are cut for a model that ignores its padding


@dataclass(frozen=True)
class Verdict:
    slow_reason: str | None = None
    """Why the fast path cannot be used, if it cannot."""

    bytes_per_row: float = 0

    cuts: bool = False
    """Whether padding may be cut off. If so, `bytes_per_row` is for rows of `SHORT` positions."""


def examine(objective: Objective, inputs: Tensor, targets: Tensor, *, try_fast: bool) -> Verdict:
    """Refuse a model whose rows affect each other, and say whether the fast path matches the loop for it.

    Of `inputs` and `targets`, only the type and the shape of a row are used.
    """
    model = objective.model
    generator = torch.Generator().manual_seed(0)

    packing = objective.packing if objective.packing and objective.packing.has_mask else None
    cuts = False

    def synthetic() -> tuple[Tensor, Tensor]:
        rows = _random_like(inputs, generator), _random_like(targets, generator)
        if packing is None:
            return rows
        rows = padding.padded_after(packing, *rows, max(1, min(SHORT, packing.mask(inputs).shape[-1]) - 2))
        return padding.cut(packing, *rows, SHORT) if cuts else rows

    if objective.device.type == "meta":  # There are no values to compare.
        return Verdict(None, fast.bytes_per_row(objective, *synthetic()) if try_fast else 0)
    with (
        seeded(objective.device),
        zero_parameters_randomised(objective, generator),
        unchanged(model, objective.loss),
    ):
        x, y = _runnable_rows(objective, *synthetic())
        if cuts := bool(packing and try_fast and _ignores_padding(objective, packing, x[:1], y[:1])):
            x, y = _runnable_rows(objective, *synthetic())
        check_independence(objective.caller, x, synthetic()[0])
        if not try_fast:
            return Verdict()
        try:
            # Rounding can flip a ReLU or a maximum and so move a gradient, but hardly twice running.
            verdict = _compare(objective, x, y)
            verdict = _compare(objective, synthetic()[0], y) if verdict.slow_reason else verdict
        except Exception as error:
            if is_out_of_memory(error):  # which may pass, and says nothing of the model
                raise
            verdict = Verdict(summary(error))
        return replace(verdict, cuts=cuts)


def _ignores_padding(objective: Objective, packing: Packing, inputs: Tensor, targets: Tensor) -> bool:
    """Whether a row's gradient is the same with less of its padding."""
    length = min(SHORT, packing.mask(inputs).shape[-1] - 1)
    row = padding.padded_after(packing, inputs, targets, max(1, length - 1))
    try:
        with evaluating(objective.model), _without_cudnn():
            whole, short = (
                reference.row_gradient(objective, *each)[0]
                for each in (row, padding.cut(packing, *row, length))
            )
    except Exception as error:
        if is_out_of_memory(error):
            raise
        return False
    return bool((whole - short).norm() < (1e-3 if whole.is_cpu else 2e-2) * whole.norm())


def summary(error: Exception) -> str:
    """The first sentence of an error's message."""
    return str(error).strip().partition("\n")[0].partition(". ")[0].rstrip(".") or type(error).__name__


def _random_like(real: Tensor, generator: torch.Generator) -> Tensor:
    """Values from 0 to 1, which suit pixels, logarithms, probabilities, tokens and labels alike."""
    values = torch.rand(N_ROWS, *real.shape[1:], generator=generator, device="cpu")
    return (values if real.is_floating_point() or real.is_complex() else values.round()).to(real)


def _runnable_rows(objective: Objective, inputs: Tensor, targets: Tensor) -> tuple[Tensor, Tensor]:
    """These rows, or constant ones if the model fails on these, as it may on a sequence length of zero."""
    errors = []
    blank = torch.zeros_like(targets)
    for x, y in ((inputs, targets), (torch.ones_like(inputs), blank), (torch.zeros_like(inputs), blank)):
        try:
            with torch.no_grad():
                for row in zip(x.clone().split(1), y.split(1), strict=True):
                    objective.row_loss(*row)
            with _without_cudnn():  # Some wrong shapes fail only in the backward pass.
                reference.row_gradient(objective, x[:1], y[:1])
            return x, y
        except Exception as error:
            if is_out_of_memory(error):
                raise
            errors.append(error)
    if isinstance(errors[0], UserError):
        raise errors[0]
    raise UserError(
        f"The model and its loss fail on a made-up batch of one row, with {inputs.dtype} inputs of shape "
        f"{(1, *inputs.shape[1:])} and {targets.dtype} targets of shape {(1, *targets.shape[1:])}: "
        f"{summary(errors[0])}. Fit the model to that shape and type, and keep the batch dimension when "
        "it is 1: squeeze() drops it, so use flatten(1) or squeeze(-1)."
    ) from errors[0]


@contextmanager
def zero_parameters_randomised(objective: Objective, generator: torch.Generator) -> Iterator[None]:
    """Give values to the parameters that start at zero, since they would hide the layers before them."""
    all_zero = [(p, p.data) for p in objective.parameters.values() if not p.any()]
    try:
        for parameter, zeros in all_zero:
            parameter.data = 0.05 * torch.randn(zeros.shape, generator=generator, device="cpu").to(zeros)
        yield
    finally:
        for parameter, zeros in all_zero:
            parameter.data = zeros


@contextmanager
def _without_cudnn() -> Iterator[None]:
    before, torch.backends.cudnn.enabled = torch.backends.cudnn.enabled, False
    try:
        yield
    finally:
        torch.backends.cudnn.enabled = before


def _compare(objective: Objective, inputs: Tensor, targets: Tensor) -> Verdict:
    before = _python_and_numpy_rng_state()
    size = fast.bytes_per_row(objective, inputs, targets)
    if _python_and_numpy_rng_state() != before:
        return Verdict("it draws from Python's or NumPy's generator, and each row needs its own draw")
    agrees = _agrees(objective, inputs, targets)
    if not agrees and _is_random(objective, inputs, targets):
        # The two paths draw their dropout masks in different orders. One row alone draws the same in both.
        # cuDNN has no backward pass for a recurrent layer in eval mode.
        with evaluating(objective.model), _without_cudnn():
            rows = 1 if _is_random(objective, inputs, targets) else N_ROWS
            agrees = _agrees(objective, inputs[:rows], targets[:rows])
    return Verdict(None if agrees else "its gradients differ from those of a loop over single rows", size)


def _agrees(objective: Objective, inputs: Tensor, targets: Tensor) -> bool:
    """Whether the paths give the same norms, and the same sum for each parameter."""
    norms: list[Tensor] = []

    def factor(norm: Tensor) -> Tensor:
        norms.append(norm)
        return 1 / (norm + 1e-6)

    actual, expected = objective.zeros(), objective.zeros()
    with seeded(objective.device):
        fast.add_clipped(objective, inputs.clone(), targets, factor, actual)
    passes = len(norms)  # more than one if the rows take different branches, which also reorders them
    with seeded(objective.device):
        reference.add_clipped(objective, inputs, targets, factor, expected)
    # A GPU's convolutions round to TF32 by default.
    coarse = any(p.element_size() < 4 for p in objective.parameters.values()) or not actual.is_cpu
    tolerance = 0.1 if coarse else 0.01
    found, wanted = (torch.cat(n).nan_to_num(0, 0, 0).sort().values for n in (norms[:passes], norms[passes:]))
    if not torch.allclose(found, wanted, rtol=tolerance / 4, atol=1e-12):
        return False
    floor = 0.05 * expected.norm()  # A parameter with a tiny gradient is mostly rounding error.
    pieces = zip(actual.split(objective.sizes), expected.split(objective.sizes), strict=True)
    return all((a - b).norm() <= tolerance * (b.norm() + floor) for a, b in pieces)


def _is_random(objective: Objective, inputs: Tensor, targets: Tensor) -> bool:
    """Whether a forward pass draws from torch's generator, as dropout does."""
    device = objective.device
    state = torch.get_rng_state
    if device.type != "cpu":
        state = partial(torch.get_device_module(device).get_rng_state, device)
    before = state()
    with torch.no_grad():
        objective.row_loss(inputs[:1].clone(), targets[:1])
    return not torch.equal(before, state())


def _python_and_numpy_rng_state() -> object:
    _, key, *rest = np.random.get_state()
    return random.getstate(), np.asarray(key).tobytes(), rest
