"""Follow a model's outputs through the user's own code, to see the loss when `backward()` is called on it."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any

import torch
from torch import Tensor
from torch.utils._pytree import tree_leaves

AroundBackward = Callable[[list[Tensor]], AbstractContextManager[None]]
"""Given the losses, a context for their backward pass."""

_BACKWARD = (Tensor.backward, torch.autograd.backward)


class Output(Tensor):
    """A tensor that comes from the model's outputs. It prints and is saved as a plain one."""

    around_backward: AroundBackward

    @classmethod
    def __torch_function__(cls, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        with torch._C.DisableTorchFunctionSubclass():
            source = next((x for x in tree_leaves((args, kwargs)) if isinstance(x, Output)), None)
            if source is not None and func in _BACKWARD:
                with source.around_backward(tree_leaves(args[0])):
                    return func(*args, **(kwargs or {}))
            result = func(*args, **(kwargs or {}))
            if source is not None and func not in torch.overrides.get_default_nowrap_functions():
                for each in tree_leaves(result):
                    follow(each, source.around_backward)
            return result

    def __format__(self, spec: str) -> str:
        return format(self.detach(), spec)

    def __repr__(self, *, tensor_contents: Any = None) -> str:  # type: ignore[override]
        return repr(self.detach())

    def __reduce_ex__(self, protocol: Any) -> Any:
        return self.detach().__reduce_ex__(protocol)


def follow(value: Any, around_backward: AroundBackward) -> None:
    """If gradients can flow through `value`, have every loss that is made from it shown to the function."""
    if type(value) in (Tensor, Output) and value.grad_fn is not None:
        value.__class__ = Output  # `as_subclass` would add a view to the graph at every operation
        value.around_backward = around_backward
