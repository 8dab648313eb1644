"""What Opacus's hooks keep on layers and parameters between a forward pass and its backward pass."""

from collections.abc import Iterator
from contextlib import contextmanager

from opacus.grad_sample import compute_embedding_grad_sample
from torch import Tensor, nn

from trainables.gradients.objective import Objective
from trainables.gradients.state import unchanged

_ON_LAYERS = ("activations", "max_batch_len")


def forget_forward(model: nn.Module) -> None:
    """Drop what is left of a pass that never finished, which Opacus would add to the next batch's rows."""
    for layer in model.modules():
        for name in _ON_LAYERS:
            if _is_opacus(layer, name):
                delattr(layer, name)
    for parameter in model.parameters():
        vars(parameter).pop("_current_grad_sample", None)
        vars(parameter)["_forward_counter"] = 0


def layer_calls(objective: Objective) -> int:
    """Rises whenever a trainable layer is called, until the backward pass."""
    return sum(vars(parameter)["_forward_counter"] for parameter in objective.parameters.values())


@contextmanager
def unchanged_but_for_opacus(model: nn.Module) -> Iterator[None]:
    """Like `unchanged`, but keeps what the backward pass will need."""
    with unchanged(model):
        yield
        places = [(layer, name) for layer in model.modules() for name in _ON_LAYERS]
        kept = [(layer, name, getattr(layer, name)) for layer, name in places if _is_opacus(layer, name)]
    for layer, name, value in kept:
        setattr(layer, name, value)


def _is_opacus(layer: nn.Module, name: str) -> bool:
    """Opacus hooks only layers with trainable parameters. Another's attribute of this name is the user's."""
    return name in vars(layer) and any(p.requires_grad for p in layer.parameters(recurse=False))


def embedding_gradients(layer: nn.Embedding, inputs: list[Tensor], backprops: Tensor) -> dict[Tensor, Tensor]:
    """Opacus's rule, with no gradient for the padding entry, as in torch."""
    gradients = compute_embedding_grad_sample(layer, inputs, backprops)
    if layer.padding_idx is not None:
        gradients[layer.weight][:, layer.padding_idx] = 0
    return gradients
