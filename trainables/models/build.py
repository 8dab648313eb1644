"""The model that a task asks for, sized from its data."""

import hashlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch
from torch import nn

from trainables import user_code
from trainables.config.task import ModelSpec, Task
from trainables.datasets import Data
from trainables.errors import UserError
from trainables.gradients import replace_batchnorm
from trainables.models.architectures import ARCHITECTURES
from trainables.problems.classification import Problem

SMALLEST_CNN_IMAGE = 28


def build_model(task: Task, data: Data, args: Mapping[str, Any] | None = None) -> nn.Module:
    """A new model, initialised from torch's global generator. `args` override the task's own."""
    spec = chosen_model(task, data, args)
    if spec.name and not (sample := data.val.take(torch.tensor([0]))[0]).is_floating_point():
        raise UserError(
            f"The model {spec.name} takes floating-point inputs, "
            f"and {task.dataset.title} gives {sample.dtype}. "
            "Convert and scale them there, or use a model factory."
        )
    return instantiate(spec, data.input_shape, data.problem)


def model_title(task: Task, data: Data) -> str:
    title = chosen_model(task, data).title
    return f"{task.features.title} + {title}" if task.features else title


def chosen_model(task: Task, data: Data, args: Mapping[str, Any] | None = None) -> ModelSpec:
    """The task's model with nothing left to defaults or overrides. In format 2, a table has `pieces`."""
    spec = task.model or ModelSpec()
    if not spec.name and not spec.factory:
        is_image = len(data.input_shape) == 3 and min(data.input_shape[1:]) >= SMALLEST_CNN_IMAGE
        name = "cnn" if is_image and not task.features else "linear"
        spec = spec.model_copy(update={"name": name if task.dataset.pieces is None else "tabular"})
    return spec.model_copy(update={"args": {**spec.args, **(args or {})}})


def instantiate(spec: ModelSpec, input_shape: tuple[int, ...], problem: Problem) -> nn.Module:
    build = user_code.find(spec.factory) if spec.factory else ARCHITECTURES[str(spec.name)]
    offers = {"input_shape": input_shape, **problem.model_arguments}
    model = user_code.call(build, f"The model {spec.title}", spec.args, offers)
    if not isinstance(model, nn.Module):
        raise UserError(f"{spec.title} returned a {type(model).__name__}. Return a torch.nn.Module.")
    if spec.fix_batchnorm:
        model = replace_batchnorm(model)
    return model


def source_fingerprint(task: Task) -> str | None:
    """Of the model's own file, if it has one."""
    source = (task.model.factory or "").rpartition(":")[0] if task.model else ""
    if not source.endswith(".py"):
        return None
    return hashlib.sha256(Path(source).read_bytes().replace(b"\r\n", b"\n")).hexdigest()
