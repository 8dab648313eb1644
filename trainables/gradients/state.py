"""Detect a forward pass that changes buffers or parameters. Only the noisy update may change a model."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch import Tensor, nn

from trainables.errors import UserError
from trainables.gradients.validation import describe


@contextmanager
def unchanged(model: nn.Module, *, by_value: bool = False) -> Iterator[None]:
    """Refuse a model that writes to its parameters or buffers, and drop the activations that it stashes.

    Torch counts writes, so that check is free. `by_value` also sees writes through `.data`, and undoes them.
    """
    layers = [(name, layer, dict(vars(layer)), _tensors(layer)) for name, layer in model.named_modules()]
    held = {id(t): t for *_, tensors in layers for t in tensors.values()}
    versions = {key: _version(t) for key, t in held.items()}
    copies = {key: t.detach().clone() for key, t in held.items()} if by_value else {}

    def written(tensor: Tensor) -> bool:
        changed = by_value and not _same(tensor, copies[id(tensor)])
        if changed:
            tensor.data = copies[id(tensor)]
        return changed or _version(tensor) != versions[id(tensor)]

    try:
        yield
    finally:
        culprits = []
        for name, layer, attributes, tensors in layers:
            _drop_activations(layer, attributes)
            now = _tensors(layer)
            for key in sorted(tensors.keys() | now.keys()):
                replaced = now.get(key) is not tensors.get(key)
                if (key in tensors and written(tensors[key])) or replaced:
                    culprits.append((name, layer, key))
                if replaced:
                    setattr(layer, key, tensors.get(key))
        if culprits:
            name, layer, key = culprits[0]
            raise UserError(
                f"{describe(name, layer)} changes its `{key}` in the forward pass, so one row could affect "
                "another, or the saved model, without noise. Make it a constant, or update it between steps "
                "and without the training rows."
            )


def _tensors(layer: nn.Module) -> dict[str, Tensor]:
    return {key: t for key, t in (*layer._parameters.items(), *layer._buffers.items()) if t is not None}


def _version(tensor: Tensor) -> int:
    return 0 if tensor.is_inference() else tensor._version


def _same(a: Tensor, b: Tensor) -> bool:
    a, b = a.detach().to_dense(), b.to_dense()
    return a.shape == b.shape and bool(torch.all((a == b) | (a.isnan() & b.isnan())))


def _drop_activations(layer: nn.Module, before: dict[str, object]) -> None:
    """A tensor left on a layer may hold a training row, and makes the model impossible to copy or save."""
    attributes = vars(layer)
    if any(value is not before.get(key) and isinstance(value, Tensor) for key, value in attributes.items()):
        # All of them go back, since a cached tensor and the note of its size must stay in step.
        attributes.clear()
        attributes.update(before)
