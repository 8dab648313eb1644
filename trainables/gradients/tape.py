"""Record every use of a trainable parameter in a forward pass that runs under `torch.vmap`.

Under vmap the model sees one row as a batch of one, so no code in it can mix rows or move them to another
dimension. The tape watches torch functions, not modules, so it does not matter who calls them:

- a function with a kernel runs once on all the rows, and the tape keeps what the kernel needs;
- any other function is given the parameter as a view with one copy per row, and autograd does the rest.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

# The public way in and out of vmap, a custom autograd.Function, costs more than a small layer does.
from torch._C import _functorch
from torch.autograd.graph import GradientEdge, get_gradient_edge
from torch.overrides import TorchFunctionMode

from trainables.gradients.forms import Form, Stacked

Kernel = Callable[..., Any]
"""Called as kernel(tape, *the function's arguments). It may decline by returning NotImplemented."""

Forms = Iterable[tuple[Tensor | None, Form]]
Rule = Callable[..., Forms]
"""Called as rule(the output's gradient, *saved tensors); gives parameters with their per-row gradients."""


class Branches(BaseException):
    """The model branches on a value, and only the rows in the mask `taken` go one way.

    Each side must then be run by itself. It is no `Exception`, so that the model's own code cannot catch it.
    """

    def __init__(self, taken: Tensor) -> None:
        self.taken = taken


@dataclass(frozen=True)
class Entry:
    """One call of a kernel. `versions` reveal whether a saved tensor was later overwritten."""

    output: GradientEdge
    rule: Rule
    saved: tuple[Tensor, ...]
    versions: list[int]


class Tape(TorchFunctionMode):
    """Intercepts the torch functions of one forward pass, and then gives the per-row gradients."""

    def __init__(
        self, parameters: Iterable[Tensor], kernels: Mapping[Any, Kernel], n_rows: int, *, bfloat16: bool
    ) -> None:
        super().__init__()
        self.bfloat16 = bfloat16
        self._parameters = {id(p): p for p in parameters}
        # The pass runs on aliases, so any gradient that reaches a real parameter went around the tape.
        self._aliases = {key: p.detach().requires_grad_() for key, p in self._parameters.items()}
        self._copies: dict[int, Tensor] = {}
        self._entries: list[Entry] = []
        self._kernels = kernels
        self._n_rows = n_rows
        self._level = 0
        self.bytes = 0
        """The total size of every function's result, for all the rows."""

    def run(self, function: Callable[..., Tensor], *batches: Tensor) -> Tensor:
        """Apply `function` to each row of the batches, as batches of one."""

        def watched(*rows: Tensor) -> Tensor:
            self._level = _functorch.current_level()
            with self:
                return function(*rows)

        return torch.vmap(watched, randomness="different")(*(batch.unsqueeze(1) for batch in batches))

    def __torch_function__(
        self, func: Any, types: Any, args: Sequence[Any] = (), kwargs: dict[str, Any] | None = None
    ) -> Any:
        kwargs = kwargs or {}
        result = NotImplemented
        if func in self._kernels and _functorch.current_level() == self._level:
            result = self._kernels[func](self, *args, **kwargs)
        if result is NotImplemented:
            result = func(*self.per_row(args), **{key: self.per_row(value) for key, value in kwargs.items()})
        if isinstance(result, Tensor) and _functorch.is_batchedtensor(result):
            self.bytes += self._n_rows * result.nbytes
        return result

    def per_row(self, value: Any) -> Any:
        """`value` with each trainable parameter in it replaced by its per-row view."""
        if type(value) in (list, tuple):
            return type(value)(map(self.per_row, value))
        if not self.trains(value):
            return value
        if id(value) not in self._copies:
            with torch.enable_grad():
                self._copies[id(value)] = self._aliases[id(value)].expand(self._n_rows, *value.shape)
        return self.wrap(self._copies[id(value)])

    def trains(self, value: Any) -> bool:
        return id(value) in self._parameters

    def shared(self, *weights: Tensor | None) -> bool:
        """Whether each is a trainable parameter or a constant, and not something computed from them."""
        return all(
            w is None or self.trains(w) or not (w.requires_grad or _functorch.is_batchedtensor(w))
            for w in weights
        )

    def value(self, weight: Tensor | None) -> Any:
        """What a kernel computes with, in place of a shared weight."""
        return self._aliases.get(id(weight), weight)

    def unwrap(self, x: Tensor) -> Tensor:
        """All the rows' values of `x`, stacked in dimension 0. What has no rows is repeated."""
        return _functorch._remove_batch_dim(self.per_row(x), self._level, self._n_rows, 0)

    def wrap(self, stacked: Tensor) -> Tensor:
        return _functorch._add_batch_dim(stacked, 0, self._level)

    def record(self, output: Tensor, rule: Rule, *saved: Tensor) -> Tensor:
        """Have `rule` applied to the gradient of `output`. The kernel must go on with the tensor returned."""
        if not output.requires_grad:
            return output
        if output._is_view():
            # Writing in place to a view would route its gradient around the edge that is kept here.
            output = output.clone()
        self._entries.append(Entry(get_gradient_edge(output), rule, saved, [x._version for x in saved]))
        return output

    def backward(self, losses: Tensor, dtype: torch.dtype) -> dict[int, list[Form]]:
        """The per-row gradients of each use of each parameter, by the parameter's id.

        Autograd is asked only about outputs, so it never computes the ordinary weight gradients.
        """
        uses: dict[int, list[Form]] = defaultdict(list)
        if not losses.requires_grad:
            return uses
        wanted: list[Any] = [*self._parameters.values(), *self._copies.values()]
        wanted += [entry.output for entry in self._entries]
        grads = list(torch.autograd.grad(losses.sum(), wanted, allow_unused=True))
        with torch.no_grad():
            # From the end, so that each layer's tensors are freed as soon as its rule is done.
            while self._entries:
                entry, grad = self._entries.pop(), grads.pop()
                if grad is None:
                    continue
                if [x._version for x in entry.saved] != entry.versions:
                    raise RuntimeError("a layer's input is overwritten before its gradient is taken")
                saved = (x.to(dtype) if x.is_floating_point() else x for x in entry.saved)
                for parameter, form in entry.rule(grad.to(dtype), *saved):
                    if self.trains(parameter):
                        uses[id(parameter)].append(form)
            for key in reversed(self._copies):
                if (grad := grads.pop()) is not None:
                    uses[key].append(Stacked(grad.to(dtype).contiguous()))
        if any(grad is not None for grad in grads):
            raise RuntimeError("a parameter is used by code that is not a torch function")
        return uses
