"""Private training: the run config, the mechanism, the accountant, the trainer and its Ray adapter."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from trainables.config.run import RunConfig
    from trainables.config.speed import Speed
    from trainables.errors import UserError
    from trainables.gradients import clipped_sum, replace_batchnorm
    from trainables.models.predictor import load_model
    from trainables.training.opacus_adapter.wrap import make_private
    from trainables.training.trainer import PrivateTrainer
    from trainables.workers.ray_adapter import PrivateTrainable

__all__ = [
    "PrivateTrainable",
    "PrivateTrainer",
    "RunConfig",
    "Speed",
    "UserError",
    "clipped_sum",
    "load_model",
    "make_private",
    "replace_batchnorm",
]

# Names load on first use, because torch and Ray take seconds to import and most commands need neither.
_MODULES = {
    "PrivateTrainable": "workers.ray_adapter",
    "PrivateTrainer": "training.trainer",
    "RunConfig": "config.run",
    "Speed": "config.speed",
    "UserError": "errors",
    "clipped_sum": "gradients",
    "load_model": "models.predictor",
    "make_private": "training.opacus_adapter.wrap",
    "replace_batchnorm": "gradients",
}


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_MODULES[name]}"), name)
