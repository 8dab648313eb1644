"""The large frozen weights of a model. Whoever can build it again needs only a hash of those."""

import hashlib
from collections.abc import Iterable, Mapping

import torch
from torch import Tensor, nn

LEAST_BYTES = 2**20  # Less than this is not worth leaving out.


def frozen_names(model: nn.Module) -> list[str]:
    """As `state_dict` has them."""
    frozen = {name: p for name, p in model.named_parameters(remove_duplicate=False) if not p.requires_grad}
    if sum(p.nbytes for p in frozen.values()) < LEAST_BYTES:
        return []
    return sorted(frozen.keys() & model.state_dict().keys())


def digest(state: Mapping[str, Tensor], names: Iterable[str]) -> str:
    found = hashlib.sha256()
    for name in sorted(names):
        found.update(name.encode())
        found.update(state[name].detach().cpu().contiguous().view(-1).view(torch.uint8).numpy().data)
    return found.hexdigest()


def base_name(model: nn.Module) -> str | None:
    """The name of the pretrained transformers model within it, if there is one."""
    return next((name for layer in model.modules() if (name := vars(layer).get("name_or_path"))), None)
