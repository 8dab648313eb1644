"""Tune private SGD: `run` a sweep, or `load` one, and read its results from a `Sweep`; or `fit` a model."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from tuner.sweep import Fit, Sweep, load
    from tuner.workflows.driver import run
    from tuner.workflows.fitting import fit

__all__ = ["Fit", "Sweep", "fit", "load", "run"]

# Names load on first use, so that `d2p2 --help` waits for neither pandas nor torch.
_MODULES = {
    "Fit": "sweep",
    "fit": "workflows.fitting",
    "Sweep": "sweep",
    "load": "sweep",
    "run": "workflows.driver",
}


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    if name in ("run", "fit"):
        import_module(f"{__name__}.platforms").check_platform()
    return getattr(import_module(f"{__name__}.{_MODULES[name]}"), name)
