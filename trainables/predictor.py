"""A trained model with its preprocessing: saved as two files, and applied to new rows."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import safetensors.torch
from torch import nn

from trainables.datasets import Data
from trainables.models import chosen_model
from trainables.task import Task

FORMAT = 1


def save_model(
    folder: Path, model: nn.Module, task: Task, data: Data, args: Mapping[str, Any] | None = None
) -> None:
    """Write model.safetensors and model.json. Neither holds anything else about the training rows."""
    description = {
        "format": FORMAT,
        "architecture": chosen_model(task, data, args).model_dump(mode="json", exclude_defaults=True),
        "input_shape": data.input_shape,
        "classes": data.classes,
        "preprocessing": data.preprocessing,
        "features": task.features and task.features.model_dump(mode="json", exclude_defaults=True),
    }
    # Copies, because safetensors refuses tensors that share memory, as tied weights do.
    weights = {
        name: tensor.detach().cpu().contiguous().clone() for name, tensor in model.state_dict().items()
    }
    folder.mkdir(parents=True, exist_ok=True)
    safetensors.torch.save_file(weights, folder / "model.safetensors")
    (folder / "model.json").write_text(json.dumps(description, indent=2, ensure_ascii=False) + "\n", "utf-8")
