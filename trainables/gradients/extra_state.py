"""Watch what a model's own code adds to its `state_dict`, which may come from anywhere."""

import copy
import pickle
from collections.abc import Iterable
from contextlib import suppress
from typing import Any

from torch import Tensor, nn
from torch.utils._pytree import tree_leaves

from trainables.gradients.bits import TensorCopy

_SUFFIX = "_extra_state"


def customises_saving(layers: Iterable[nn.Module]) -> bool:
    return any(
        layer._state_dict_hooks
        or layer._state_dict_pre_hooks
        or type(layer).get_extra_state is not nn.Module.get_extra_state
        or type(layer).state_dict is not nn.Module.state_dict
        or type(layer)._save_to_state_dict is not nn.Module._save_to_state_dict
        for layer in layers
    )


class ExtraState:
    """The entries of a model's `state_dict` that are not simply its parameters and buffers."""

    def __init__(self, model: nn.Module) -> None:
        self._model = model
        self._entries = {
            name: value.detach().clone() if isinstance(value, Tensor) else copy.deepcopy(value)
            for name, value in self._read().items()
        }

    def put_back(self) -> str | None:
        """The name of an entry that has changed, if any has. Only `set_extra_state` can undo that."""
        now, before = self._read(), self._entries
        changed = sorted(now.keys() ^ before.keys())
        changed += [name for name in before if name in now and not _same(before[name], now[name])]
        for name in changed:
            if name in before and name.endswith(_SUFFIX):
                with suppress(RuntimeError, AttributeError):  # it has no `set_extra_state`
                    self._model.get_submodule(name.rpartition(".")[0]).set_extra_state(before[name])
        return changed[0] if changed else None

    def _read(self) -> dict[str, Any]:
        model = self._model
        own = {_place(tensor) for tensor in (*model.parameters(), *model.buffers())} - {None}
        return {name: value for name, value in model.state_dict().items() if _place(value) not in own}


def _place(value: Any) -> tuple[object, ...] | None:
    """Where a tensor's values lie, if it is a plain one."""
    with suppress(RuntimeError, AttributeError):
        return value.device, value.data_ptr(), value.nbytes
    return None


def _same(before: Any, now: Any) -> bool:
    old, new = tree_leaves(before), tree_leaves(now)
    return len(old) == len(new) and all(map(_same_leaf, old, new))


def _same_leaf(before: Any, now: Any) -> bool:
    if isinstance(before, Tensor) and isinstance(now, Tensor):
        return not any(TensorCopy(before).differences_from(now))
    # Both are copied, since pickle also records which parts of an object are shared.
    return pickle.dumps(copy.deepcopy(before)) == pickle.dumps(copy.deepcopy(now))
