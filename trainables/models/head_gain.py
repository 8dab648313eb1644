"""Let a new head learn at a rate that the pretrained layers beneath it can bear.

The length of what a head reads differs fifteenfold between usual models. Where it is short, the head needs
large weights, and a learning rate that reaches those wrecks the rest with noise. So the logits are multiplied
by a gain, and the head's first weights divided by it. The gain comes from made-up inputs, never from a row.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor, nn

_LEAST_POWER, _MOST_POWER = -2, 8  # of two, so that folding the gain into weights is exact


@torch.no_grad()
def set_gain(
    network: nn.Module, new: set[str], length: float, probe: Callable[[], Tensor]
) -> tuple[str | None, float]:
    """The head's name, and the gain with which it seems to read vectors of this `length`.

    `probe` gives the network's logits for made-up inputs, and `new` names the weights that were not
    pretrained. A head that was, or that is not one linear layer at the very end, is left alone.
    """
    layers = {layer: name for name, layer in network.named_modules() if isinstance(layer, nn.Linear)}
    calls: list[tuple[nn.Linear, Tensor, Tensor]] = []
    hooks = [
        layer.register_forward_hook(lambda layer, inputs, output: calls.append((layer, inputs[0], output)))
        for layer in layers
    ]
    try:
        logits = probe()
        head, inputs, outputs = calls[-1]
    except Exception:  # It needs certain tokens, or has no linear layer. Training reports any other fault.
        return None, 1.0
    finally:
        for hook in hooks:
            hook.remove()
    found = float(inputs.norm(dim=-1).mean())
    if (
        f"{layers[head]}.weight" not in new
        or not torch.isin(logits, outputs).all()
        or not 0 < found < math.inf
    ):
        return None, 1.0
    gain = 2.0 ** min(max(round(math.log2(length / found)), _LEAST_POWER), _MOST_POWER)
    for parameter in head.parameters():
        parameter.div_(gain)
    return layers[head], gain
