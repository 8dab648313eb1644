"""The model that a task asks for, sized from its data."""

import hashlib
import inspect
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import torch
from torch import nn

from trainables.basics import hub, user_code
from trainables.basics.packing import Packing, Unpacking
from trainables.config.model import ModelSpec
from trainables.config.task import Task
from trainables.datasets import Data
from trainables.errors import UserError
from trainables.gradients import validation
from trainables.models.architectures import ARCHITECTURES
from trainables.models.pretrained import fine_tuned
from trainables.problems.problem import Problem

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
    return instantiate(spec, data.input_shape, data.problem, data.packing)


def model_title(task: Task, data: Data) -> str:
    title = chosen_model(task, data).title
    return f"{task.features.title} + {title}" if task.features else title


def chosen_model(task: Task, data: Data, args: Mapping[str, Any] | None = None) -> ModelSpec:
    """The task's model with nothing left to defaults or overrides. In format 2, a table has `pieces`."""
    spec = task.model or ModelSpec()
    if not (spec.name or spec.factory or spec.hf):
        is_image = len(data.input_shape) == 3 and min(data.input_shape[1:]) >= SMALLEST_CNN_IMAGE
        name = "cnn" if is_image and not task.features else "linear"
        is_text_alone = task.dataset.text and not data.preprocessing.get("columns")
        is_table = task.dataset.pieces is not None and not is_text_alone
        spec = spec.model_copy(update={"name": "tabular" if is_table else name})
    return spec.model_copy(update={"args": {**spec.args, **(args or {})}})


def instantiate(
    spec: ModelSpec, input_shape: tuple[int, ...], problem: Problem, packing: Packing | None = None
) -> nn.Module:
    """A built-in model takes a row's several inputs side by side. Any other gets them apart."""
    title = f"The model {spec.title}"
    if spec.hf:
        known = {
            "name": spec.hf,
            "input_shape": input_shape,
            "n_outputs": problem.n_outputs,
            "packing": packing,
        }
        return user_code.call(fine_tuned, title, {"lora": spec.lora, **spec.args}, known)
    build = user_code.find(spec.factory) if spec.factory else ARCHITECTURES[str(spec.name)]
    model = _called(build, title, spec.args, {"input_shape": input_shape, **problem.model_arguments})
    if not isinstance(model, nn.Module):
        raise UserError(f"{spec.title} returned a {type(model).__name__}. Return a torch.nn.Module.")
    if spec.fix_batchnorm:
        model = validation.fix_batchnorm(model, spec.fix_batchnorm)
    return Unpacking(model, packing) if packing and spec.factory else model


def _called(build: Callable[..., Any], title: str, args: Mapping[str, Any], known: dict[str, Any]) -> Any:
    """A library's function takes its number of classes among other keywords, and so cannot ask for it."""
    asked, classes = inspect.signature(build).parameters, known.get("num_classes")
    # What the data sets may be given too, if it is the same or the function does not ask for it by name.
    known = {name: value for name, value in known.items() if name in asked and args.get(name) != value}
    is_library = getattr(build, "__module__", "").startswith(("torchvision.", "timm."))
    if not (is_library and classes) or "num_classes" in asked or "num_classes" in args:
        return user_code.call(build, title, args, known)
    if not args.get("weights"):
        return user_code.call(build, title, {**args, "num_classes": classes}, known)
    model = user_code.call(build, title, args, known)  # torchvision's weights come with their own classes
    for name, layer in reversed(list(model.named_modules())):
        if isinstance(layer, nn.Linear):
            if layer.out_features != classes:
                model.set_submodule(name, nn.Linear(layer.in_features, classes))
            break
    return model


def source_fingerprint(task: Task) -> str | None:
    """Of the files of the model, the loss and the metric, and of any pretrained weights."""
    references = (task.model and task.model.factory, task.loss, task.scorer)
    sources = [source for each in references if (source := (each or "").rpartition(":")[0]).endswith(".py")]
    found = [
        hashlib.sha256(Path(source).read_bytes().replace(b"\r\n", b"\n")).hexdigest() for source in sources
    ]
    return " ".join([*found, *([hub.digest(task.pretrained)] if task.pretrained else [])]) or None
