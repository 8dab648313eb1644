"""Private training: the run config, the mechanism, the accountant, the trainer and its Ray adapter."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from trainables.config import RunConfig
    from trainables.errors import UserError
    from trainables.gradients import clipped_sum, replace_batchnorm
    from trainables.predictor import load_model
    from trainables.ray_adapter import PrivateTrainable
    from trainables.speed import Speed
    from trainables.trainer import PrivateTrainer

__all__ = [
    "PrivateTrainable",
    "PrivateTrainer",
    "RunConfig",
    "Speed",
    "UserError",
    "clipped_sum",
    "load_model",
    "replace_batchnorm",
]

# Names load on first use, because torch and Ray take seconds to import and most commands need neither.
_MODULES = {
    "PrivateTrainable": "ray_adapter",
    "PrivateTrainer": "trainer",
    "RunConfig": "config",
    "Speed": "speed",
    "UserError": "errors",
    "clipped_sum": "gradients",
    "load_model": "predictor",
    "replace_batchnorm": "gradients",
}


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_MODULES[name]}"), name)
