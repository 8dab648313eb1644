"""Refuse a loss that makes one row's gradient depend on the rest of its batch.

Opacus recovers a row's gradient by undoing the reduction that it was told of. If the loss has another, then
adding a row rescales every other row's gradient, and moves the clipped sum by more than the noise is sized
for. So the loss must be made of terms, each a sum or a mean of values, such that

1. each value comes from one row, and
2. the weight that a value has in its row's gradient is the same in every batch.

Both are read from autograd's graph. What the loop computes without gradients cannot be seen there.
"""

import math
import random
from collections import deque
from collections.abc import Iterable, Iterator
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.autograd.graph import GradientEdge, get_gradient_edge

from trainables.errors import UserError

_FIX = (
    'Compute one loss for each row, from that row alone (reduction="none"), and end with .mean(), or with '
    '.sum() if make_private has loss_reduction="sum".'
)
_REDUCTIONS = {1: "mean", 2: "sum"}  # as torch numbers them
# How many of a term's values are traced back to their rows when it is first seen. Later steps trace one.
_FIRST_PROBES = 8


class LossCheck:
    def __init__(self, loss_reduction: str, parameters: Iterable[Tensor]) -> None:
        self._reduction, self._parameters = loss_reduction, list(parameters)
        self._weights: dict[str, list[float]] = {}  # for each kind of term, from its first backward pass
        self._random = random.Random(0)

    def check(self, losses: list[Tensor], outputs: list[GradientEdge], rows: int) -> None:
        """Call before the backward pass. `outputs` are the model's that have rows along dimension 0."""
        roots = [get_gradient_edge(loss) for loss in losses]
        self._check_leaves(roots, rows)
        if rows < 2:
            return
        if not all(map(_is_scalar, roots)):
            raise UserError(f"backward() was called on more than one number. {_FIX}")
        known = set(self._weights)
        for node in _terms(roots):
            reduction, values = _reduction(node), _inputs(node)[0]
            if reduction is None:
                raise UserError(
                    f"The loss combines rows by {_operation(node)}, and not by a sum or a mean, so ε would "
                    f"not hold. {_FIX}"
                )
            if reduction != self._reduction and [node] == [root.node for root in roots]:
                raise UserError(
                    f'The loss is a {reduction} over the batch, but loss_reduction is "{self._reduction}", '
                    f'so ε would not hold. Pass loss_reduction="{reduction}" to make_private, or end the '
                    f"loss with .{self._reduction}() of one value for each row."
                )
            if reduction == "mean" and _divides_by_weights(node):
                raise UserError(
                    "The loss is a mean with class weights or ignored targets, so each row's gradient is "
                    "divided by a total of the other rows, and ε would not hold. Compute it with "
                    'reduction="sum", and divide that by the number of rows.'
                )
            first = node.name() not in known
            for _ in range(_FIRST_PROBES if first else 1):
                self._check_one_row(values, outputs, rows)
            scale = float(rows if self._reduction == "mean" else 1)  # what Opacus multiplies by
            if reduction == "mean":
                scale /= max(_size(values), 1)
            seen = self._weights.setdefault(node.name(), [])
            node.register_prehook(partial(_check_weight, seen, scale, first))

    def _check_leaves(self, roots: list[GradientEdge], rows: int) -> None:
        """The gradient of the batch's inputs may be taken, as for adversarial training."""
        ours = {id(parameter) for parameter in self._parameters}
        for node in _behind(root.node for root in roots):
            leaf = getattr(node, "variable", None) if node.name().endswith("AccumulateGrad") else None
            if leaf is None or id(leaf) in ours:
                continue
            if isinstance(leaf, nn.Parameter) or (rows and leaf.shape[:1] != (rows,)):
                raise UserError(
                    f"A parameter of shape {tuple(leaf.shape)} is outside the model, and would get its "
                    "gradient without noise. Move it into the model before make_private, or freeze it with "
                    "requires_grad_(False)."
                )

    def _check_one_row(self, values: GradientEdge, outputs: list[GradientEdge], rows: int) -> None:
        """Trace one of a term's values back to the model's outputs."""
        if not outputs or not _size(values):
            return
        like = _metadata(values)
        one = torch.zeros(tuple(like.shape), dtype=like.dtype, device=like.device)
        one.view(-1)[self._random.randrange(one.numel())] = 1
        gradients = torch.autograd.grad([values], outputs, [one], retain_graph=True, allow_unused=True)
        # A row that is not finite gives 0·∞ here, whichever value is traced.
        used = [each.nan_to_num(0, 0, 0).reshape(rows, -1).any(1) for each in gradients if each is not None]
        if used and torch.stack(used).any(0).sum() > 1:
            raise UserError(
                "The loss mixes the rows of a batch, as a contrastive loss or a statistic of the batch does, "
                f"so ε would not hold. {_FIX}"
            )


def _check_weight(seen: list[float], scale: float, first: bool, gradients: tuple[Tensor, ...]) -> None:
    weight = float(gradients[0].detach()) * scale
    tolerance = max(1e-5, 4 * torch.finfo(gradients[0].dtype).eps)
    if math.isfinite(weight) and any(math.isclose(weight, each, rel_tol=tolerance) for each in seen):
        return
    if not first or not math.isfinite(weight):
        raise UserError(
            "The weight of a row in the loss changes from batch to batch, as when a sum is divided by a "
            "fixed batch size or by a mask's total, or the root of a mean is taken. ε would not hold. "
            f"{_FIX} A weight that follows a schedule goes before that end."
        )
    seen.append(weight)


def _terms(roots: list[GradientEdge]) -> Iterator[Any]:
    """The operations that turn many values from the model's layers into one number of the loss."""
    waiting, seen = [root.node for root in roots], set()
    while waiting:
        if (node := waiting.pop()) in seen:
            continue
        seen.add(node)
        inputs = _inputs(node)
        if all(_is_scalar(edge) or _stacks_scalars(edge.node) for edge in inputs):
            waiting += [edge.node for edge in inputs]
        # Opacus hooks each layer's output. A penalty on the weights passes no such hook, and no row.
        elif any(each.name() == "BackwardHookFunctionBackward" for each in _behind([node])):
            yield node


def _reduction(node: Any) -> str | None:
    if hasattr(node, "_saved_reduction"):
        return _REDUCTIONS.get(node._saved_reduction)
    return {"Mean": "mean", "Sum": "sum"}.get(_operation(node))


def _divides_by_weights(node: Any) -> bool:
    if not node.name().startswith("NllLoss"):
        return False
    weight, ignored = node._saved_weight, node._saved_ignore_index
    if ignored >= 2**63:  # torch reports a negative index as an unsigned number
        ignored -= 2**64
    uneven = weight is not None and bool((weight != weight[0]).any())
    return uneven or bool((node._saved_target == ignored).any())


def _operation(node: Any) -> str:
    return str(node.name()).partition("Backward")[0]


def _stacks_scalars(node: Any) -> bool:
    return _operation(node) in ("Stack", "Cat") and all(map(_is_scalar, _inputs(node)))


def _inputs(node: Any) -> list[GradientEdge]:
    return [GradientEdge(earlier, index) for earlier, index in node.next_functions if earlier is not None]


def _metadata(edge: GradientEdge) -> Any:
    return edge.node._input_metadata[edge.output_nr]


def _size(edge: GradientEdge) -> int:
    return math.prod(_metadata(edge).shape)


def _is_scalar(edge: GradientEdge) -> bool:
    return _size(edge) == 1


def _behind(nodes: Iterable[Any]) -> Iterator[Any]:
    """These operations, and all that led to them, the nearest first."""
    waiting = deque(nodes)
    seen = set(waiting)
    while waiting:
        yield (node := waiting.popleft())
        for earlier, _ in node.next_functions:
            if earlier is not None and earlier not in seen:
                seen.add(earlier)
                waiting.append(earlier)
