"""Write a model's folder, so that its weights are never there without their privacy statement."""

import json
import os
import shutil
from pathlib import Path
from typing import Any

from torch import nn

from trainables.config.task import Task
from trainables.datasets import Data
from trainables.models.predictor import DESCRIPTION, WEIGHTS, save_model
from tuner.privacy.statement import statement_json

FILES = ("privacy.txt", "privacy.json", "metrics.json", DESCRIPTION, WEIGHTS)


def write_model(
    folder: Path,
    model: nn.Module,
    task: Task,
    data: Data,
    metrics: dict[str, Any],
    privacy: dict[str, Any],
    text: str,
) -> None:
    """`text` is the statement `privacy` in words. A new folder appears whole, by one rename."""
    is_new = not folder.exists()
    stage = (folder.parent if is_new else folder) / f".model.{os.getpid()}.partial"
    try:
        save_model(stage, model, task, data)
        (stage / "metrics.json").write_text(json.dumps({"format": 1, **metrics}, indent=2) + "\n")
        (stage / "privacy.json").write_text(statement_json(privacy))
        (stage / "privacy.txt").write_text(text, encoding="utf-8")
        if is_new:
            stage.rename(folder)
        else:  # the user's own folder keeps its permissions and its other files; the weights come last
            for name in sorted(os.listdir(stage), key=lambda name: (name.endswith(".safetensors"), name)):
                (stage / name).rename(folder / name)
    finally:
        shutil.rmtree(stage, ignore_errors=True)
