"""Backpropagation written out for plain stacks of dense layers under cross-entropy.

Such a model's step is so short that vmap, the tape and autograd would be most of it.
"""

from collections import defaultdict
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional as F
from torch.nn.modules import module

from trainables.gradients.forms import Form, Outer, Stacked
from trainables.gradients.objective import Objective
from trainables.gradients.products import affine

aten = torch.ops.aten

# Each activation, and its input's gradient from its output's gradient and its output.
ACTIVATIONS: dict[type, tuple[Callable[..., Tensor], Callable[..., Tensor]]] = {
    nn.ReLU: (torch.relu, lambda g, y: aten.threshold_backward.default(g, y, 0)),
    nn.Tanh: (torch.tanh, aten.tanh_backward.default),
}
HOOKS = ("_forward_pre_hooks", "_forward_hooks", "_backward_pre_hooks", "_backward_hooks")


def layers_of(objective: Objective, inputs: Tensor, targets: Tensor) -> list[Any] | None:
    """The layers to apply to the flattened rows, if it is certain that the model does nothing else."""
    model = objective.model
    layers = list(model) if type(model) is nn.Sequential else [model]
    has_global_hooks = any(getattr(module, "_global" + hooks) for hooks in HOOKS)
    if has_global_hooks or not all(map(_is_unmodified, [model, *layers])):
        return None
    if type(layers[0]) is nn.Flatten and (layers[0].start_dim, layers[0].end_dim) == (1, -1):
        layers, flat = layers[1:], inputs.dim() >= 2
    else:
        flat = inputs.dim() == 2
    known = all(type(layer) is nn.Linear or type(layer) in ACTIVATIONS for layer in layers)
    labelled = objective.loss is None and targets.dim() == 1
    return layers if flat and known and labelled and inputs.dtype == objective.dtype else None


def _is_unmodified(layer: nn.Module) -> bool:
    """Without hooks, a replaced `forward`, or a tensor subclass for a parameter."""
    attributes = vars(layer)
    if "forward" in attributes or any(attributes.get(hooks) for hooks in HOOKS):
        return False
    parameters = (layer.weight, layer.bias) if type(layer) is nn.Linear else ()
    return all(p is None or (type(p) is nn.Parameter and not p._backward_hooks) for p in parameters)


@torch.no_grad()
def backpropagate(layers: list[Any], inputs: Tensor, targets: Tensor) -> tuple[dict[int, list[Form]], Tensor]:
    """The per-row gradients of each use of each parameter, by the parameter's id, and the rows' losses."""
    values = [inputs.flatten(1)]
    for layer in layers:
        if type(layer) is nn.Linear:
            values.append(affine(values[-1], layer.weight, layer.bias))
        else:
            values.append(ACTIVATIONS[type(layer)][0](values[-1]))
    logs = values[-1].log_softmax(1)
    losses = F.nll_loss(logs, targets, reduction="none")
    # 0 and -100 are torch's codes for no reduction and for the label to ignore.
    g = aten.nll_loss_backward.default(
        torch.ones_like(losses), logs, targets, None, 0, -100, logs.new_zeros(())
    )
    g = aten._log_softmax_backward_data.default(g, logs, 1, logs.dtype)

    uses: dict[int, list[Form]] = defaultdict(list)
    for depth, layer in reversed(list(enumerate(layers))):
        if type(layer) is nn.Linear:
            weight = layer.weight
            uses[id(weight)].append(Outer(g.unsqueeze(1), values[depth].unsqueeze(1), weight.shape))
            uses[id(layer.bias)].append(Stacked(g))
            g = g @ weight if depth else g
        else:
            g = ACTIVATIONS[type(layer)][1](g, values[depth + 1])
    return uses, losses
