"""`search: budgeted`, which `fit` runs: what its sweep file may not say, and the space that it searches."""

from typing import Any

from trainables.config.run import METHODS
from trainables.config.task import Task
from trainables.problems.metrics import METRICS

EPOCHS = 20
MOST_EPSILON = 50  # beyond this, a run's price cannot be worked out in double precision
LEAST_DELTA = 1e-9
MOST_TRIALS = 100

_REFUSED = {
    "seed": "takes no seed, since whoever knew it could take the noise out. Remove the key",
    "time_limit": "cannot end at a time, since its time depends on the rows. Remove the key",
    "trial_time_limit": "cannot cut a run short, since its time depends on the rows. Remove the key",
    "patience": "has too few trials for patience. Remove the key",
    "warm_start": "cannot learn from another sweep, whose results its ε does not cover. Remove the key; to "
    "use what public data taught you, narrow `space`",
    "rehearse": "cannot rehearse, since a rehearsal is hardly private. Remove the key, or rehearse in a "
    "sweep on public data",
    "public_validation": "protects every row that it reads. Remove the key",
}
RESTRICTED = (*_REFUSED, "trials", "epsilon", "delta", "space")


def check(key: str, value: Any) -> None:
    """Refuse one key's value."""
    if fault := _fault(key, value):
        raise ValueError(f"a fit {fault}.")


def check_whole(task: Task, epsilon: tuple[float, float] | None) -> None:
    if epsilon is None:
        raise ValueError("a fit needs its total budget. Give it, as in --epsilon 3 or `epsilon: 3`.")
    if METRICS[task.metric].tally is None:
        usable = ", ".join(name for name, metric in METRICS.items() if metric.tally)
        raise ValueError(f"a fit cannot add noise to the metric {task.metric}. Use one of {usable}.")
    if task.dataset.train_rows:
        raise ValueError("a fit trains on all the rows. Remove dataset.train_rows.")


def unused_keys(task: Task) -> list[str]:
    """Those of a sweep that choose held-out rows. A fit reads the training source alone, and all of it."""
    keys = [f"dataset.{k}" for k in ("validation_path", "test_path", "test_size") if getattr(task.dataset, k)]
    return [*keys, "validation"] if task.validation else keys


def default_space(task: Task, n: int) -> dict[str, Any]:
    """σ is solved for each run's price, and the learning rate follows from σ and the drift."""
    space: dict[str, Any] = {
        "method": [name for name, switches in METHODS.items() if switches.private],
        "momentum": 0.9,
        "ema": 0.95,
        "p_fraction": {"low": 0.5, "high": 1.0},
        "batch_size": {"low": max(1, n // 40), "high": max(1, n // 6), "log": True},
        "gamma": {"low": 0.1, "high": 3.0, "log": True},
        "drift": {"low": 0.03, "high": 3.0, "log": True},
    }
    if task.model and task.model.hf:
        return space | {"optimizer": "adam", "drift": {"low": 1e-3, "high": 0.5, "log": True}}
    return space


def _fault(key: str, value: Any) -> str | None:
    if key in _REFUSED:
        return None if value is False else _REFUSED[key]
    if key == "trials":
        return f"shares its budget among {MOST_TRIALS} trials at most" if value > MOST_TRIALS else None
    if key == "delta":
        return f"needs a δ of {LEAST_DELTA:g} or more" if value < LEAST_DELTA else None
    if key == "epsilon":
        if value[0] < value[1]:
            return f"has one total budget. Give one number, such as {value[1]:g}"
        return f"takes an ε of {MOST_EPSILON} at most" if value[1] > MOST_EPSILON else None
    given = value.given()
    if "method" in given and "sgd" in given["method"].values:
        return "cannot run sgd, which has no guarantee. Remove it from space.method"
    for name in ("sigma", "epsilon"):
        if name in given:
            return f"solves each run's σ from the total `epsilon`. Remove space.{name}"
    return None
