"""Opacus's wrapped model, held to the trainer's rules: rows stay apart, and leave nothing in the model."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import torch
from opacus import GradSampleModule
from torch import Tensor, nn
from torch.autograd.graph import GradientEdge, get_gradient_edge
from torch.utils._pytree import tree_flatten, tree_leaves, tree_map_only

from trainables.errors import UserError
from trainables.gradients.objective import Objective
from trainables.gradients.state import unchanged
from trainables.training import generators
from trainables.training.opacus_adapter import guard, hooks, loss_check, outputs


@dataclass
class _Pass:
    """One forward pass in training."""

    number: int
    rows: int
    layer_calls: int
    loss_was_checked: bool = False
    backward_id: int | None = None


@dataclass
class _WayOfCalling:
    """What the guard has passed, for one structure of inputs."""

    shapes: list[torch.Size]
    """Of one row in each input, in the first batch."""

    padded: set[tuple[bool, ...]] = field(default_factory=set)
    """Which of their dimensions have been shown to vary harmlessly."""


class PrivateModule(GradSampleModule):
    """The `GradSampleModule` that `make_private` returns."""

    def __init__(self, model: nn.Module, loss_reduction: str) -> None:
        super().__init__(model, loss_reduction=loss_reduction)
        self.GRAD_SAMPLERS = GradSampleModule.GRAD_SAMPLERS | {nn.Embedding: hooks.embedding_gradients}
        self.objective = Objective(model, None)
        self.state_was_loaded = False
        self.refusal: str | None = None
        """Why no more steps may be taken. To carry on would skip just the batches that hold certain rows."""
        self._examined: dict[object, _WayOfCalling] = {}
        self._examining = False
        self._passes = 0
        self._unstepped: _Pass | None = None  # the pass whose gradients by row are waiting for a step
        parameters = self.objective.parameters.values()
        self._loss_check = loss_check.LossCheck(loss_reduction, parameters)
        # Opacus removes the hooks in this list when the model is unwrapped.
        self.autograd_grad_sample_hooks += [
            model.register_load_state_dict_post_hook(self._note_load),
            *(parameter.register_post_accumulate_grad_hook(self._hide_gradient) for parameter in parameters),
        ]

    def forward(self, *args: Any, **kwargs: Any) -> Any:
        model = self._module
        if not self.hooks_enabled or not any(layer.training for layer in model.modules()):
            return model(*args, **kwargs)
        if not torch.is_grad_enabled():
            with self.refusing_for_good(), unchanged(model), generators.secret(self.objective.device):
                return model(*args, **kwargs)

        rows = _rows_in((args, kwargs))
        hooks.forget_forward(model)
        with self.refusing_for_good():
            if rows:
                self._examine((args, kwargs), rows)
            with hooks.unchanged_but_for_opacus(model), generators.secret(self.objective.device):
                result = model(*args, **kwargs)
        self._passes += 1
        this = _Pass(self._passes, rows, hooks.layer_calls(self.objective))
        return tree_map_only(Tensor, partial(self._watch, this, []), result)

    def take_row_gradients(self) -> tuple[int, list[Tensor | None]]:
        """The latest batch's size, and each parameter's gradients by row. They are handed out only once."""
        latest = self._unstepped
        gradients = [vars(p)["grad_sample"] for p in self.objective.parameters.values()]
        self.set_grad_sample_to_none()
        if any(isinstance(each, list) for each in gradients):
            raise _several_backward_passes()
        if latest is None or not latest.rows:
            return 0, []
        if not latest.loss_was_checked:
            raise UserError(
                "The loss could not be checked, so ε might not hold. Compute it from the model's outputs "
                "with torch's own operations, and call backward() on it. A custom autograd function or "
                "TorchScript can go inside the model."
            )
        named = dict(zip(self.objective.parameters, gradients, strict=True))
        guard.check_one_for_each_row(named, latest.rows)
        return latest.rows, gradients

    def set_grad_sample_to_none(self) -> None:
        self._unstepped = None
        super().set_grad_sample_to_none()

    def remove_hooks(self) -> None:
        hooks.forget_forward(self._module)  # Opacus would leave the last rows in the unwrapped model
        super().remove_hooks()

    def __getstate__(self) -> dict[str, Any]:
        hooks.forget_forward(self._module)  # and in a pickled one
        return dict(super().__getstate__())

    @contextmanager
    def refusing_for_good(self) -> Iterator[None]:
        """Remember a refusal. A loop that caught it and went on would be choosing its batches."""
        try:
            yield
        except UserError as error:
            self.refusal = self.refusal or str(error)
            raise

    def _examine(self, inputs: Any, rows: int) -> None:
        """Run the guard once for each way in which the model is called."""
        leaves, structure = tree_flatten(inputs)
        kinds = tuple((x.dtype, x.ndim) if isinstance(x, Tensor) else x is True for x in leaves)
        key = (str(structure), kinds, tuple(layer.training for layer in self._module.modules()))
        shapes = [x.shape[1:] for x in leaves if isinstance(x, Tensor)]
        if key not in self._examined:
            self._examining = True
            try:
                guard.examine(self.objective, inputs, rows, self.loss_reduction)
            finally:
                self._examining = False
            self._examined[key] = _WayOfCalling(shapes)
        way = self._examined[key]
        pairs = zip(shapes, way.shapes, strict=True)
        varying = tuple(a != b for now, first in pairs for a, b in zip(now, first, strict=True))
        if any(varying) and varying not in way.padded:
            guard.check_padding(self.objective, inputs, rows, way.shapes)
            way.padded.add(varying)

    def _watch(self, this: _Pass, by_row: list[GradientEdge], output: Tensor) -> Tensor:
        if not output.requires_grad:
            return output
        output.register_hook(partial(self._note_backward, this))
        output = output.clone()  # the loss check's own backward passes end here, short of every hook
        if output.shape[:1] == (this.rows,):
            by_row.append(get_gradient_edge(output))
        outputs.follow(output, partial(self._checking_loss, this, by_row))
        return output

    @contextmanager
    def _checking_loss(self, this: _Pass, by_row: list[GradientEdge], losses: list[Tensor]) -> Iterator[None]:
        with self.refusing_for_good():
            if this.backward_id is not None:
                raise _several_backward_passes()
            if this.number != self._passes or this.layer_calls != hooks.layer_calls(self.objective):
                raise _called_again()
            self._loss_check.check(losses, by_row, this.rows)
            yield
        this.loss_was_checked = True

    def _note_backward(self, this: _Pass, _: Tensor) -> None:
        backward_id = torch._C._current_graph_task_id()
        if this.backward_id == backward_id:  # a pass may have several outputs
            return
        with self.refusing_for_good():
            if this.number != self._passes:
                raise _called_again()
            if self._unstepped is not None or this.backward_id is not None:
                raise _several_backward_passes()
        this.backward_id, self._unstepped = backward_id, this

    def _hide_gradient(self, parameter: Tensor) -> None:
        """Autograd's own gradient has no noise, and another optimizer or an update by hand would apply it."""
        if self.hooks_enabled and not self._examining and parameter.grad is not None:
            parameter.grad.detach().zero_()

    def _note_load(self, *_: Any) -> None:
        self.state_was_loaded = True


def _called_again() -> UserError:
    # Opacus would add the first rows of both passes together, and so on, and clip them as one.
    return UserError(
        "The model, or a layer of it, was called again between a forward pass and its backward pass. Call it "
        "once for each step, and make other calls under torch.no_grad()."
    )


def _several_backward_passes() -> UserError:
    return UserError(
        "There was more than one backward pass in this step, but ε is accounted for one batch a step. Add up "
        "a batch's losses, call backward() once, and then step() on the optimizer that make_private "
        "returned. For larger batches, raise batch_size and use BatchMemoryManager."
    )


def _rows_in(inputs: Any) -> int:
    for leaf in tree_leaves(inputs):
        if isinstance(leaf, Tensor) and leaf.ndim:
            return len(leaf)
    raise UserError("The model was given no tensor. Pass it tensors, with rows along their first dimension.")
