"""The experiments of Jiang et al. (2025) as presets: each of `presets/paper/` on each of its tasks."""

from pathlib import Path
from typing import Any

from search_spaces.document import Document

_EXPERIMENTS = sorted((Path(__file__).parent / "presets" / "paper").glob("*.yaml"))
# The paper names no initialisation, so its CNN gets PyTorch's.
_CNN = {"name": "cnn", "args": {"init": "torch"}}
_TASKS: dict[str, dict[str, Any]] = {
    "": {"dataset": "fashion-mnist", "model": _CNN},
    **{
        f"-{name}": {"dataset": name, "model": _CNN}
        for name in ("svhn", "cifar10", "kmnist", "emnist", "mnist")
    },
    "-resnet20": {"dataset": "cifar10", "model": "resnet20"},
}
_SWEEP = {"validation": "test", "epochs": 40, "search": "grid", "seed": 0, "seeds": 4, "repeats": 0}
_SPACE = {
    "method": ["dpsgd", "d2p", "dp2", "d2p2"],
    "batch_size": 1024,
    "gamma": 0.01,
    "lr": 0.01,
    "momentum": 0,
    "p_fraction": 0.7,
    "projection_scale": "paper",
}

PAPER_PRESETS = {
    f"paper-{path.stem}{suffix}": (path, task) for path in _EXPERIMENTS for suffix, task in _TASKS.items()
}


def paper_preset(name: str) -> Document:
    path, task = PAPER_PRESETS[name]
    space = _SPACE | Document.read(path).values["space"]
    return Document.of({"name": name, **task, **_SWEEP, "space": space}, f"the preset {name}")
