"""What a sweep file with `search: private` may not say. Its guarantee needs whole, independent runs."""

from typing import Any

from trainables.problems.metrics import METRICS

NOISED_METRICS = [name for name, metric in METRICS.items() if metric.noisy]

_REFUSED = {
    "time_limit": "cannot end at a time, since its number of runs must be the one drawn. Remove the key, "
    "and lower `trials` or `epochs`",
    "trial_time_limit": "cannot cut a run short, since its time depends on the rows. Remove the key",
    "patience": "cannot let scores decide when it ends. Remove the key",
    "warm_start": "cannot learn from another sweep, whose results its ε does not cover. Remove the key; to "
    "use what public data taught you, narrow `space`",
    "rehearse": "cannot rehearse, since a rehearsal is hardly private. Remove the key, or rehearse in a "
    "sweep on public data",
    "repeats": "cannot run its best config again, which would cost more ε. Set repeats to 0",
}
RESTRICTED = (*_REFUSED, "trials", "epsilon", "space")


def check(key: str, value: Any) -> None:
    """Refuse one key's value."""
    if fault := _fault(key, value):
        raise ValueError(f"a private search {fault}.")


def check_whole(epsilon: tuple[float, float] | None, metric: str, public_validation: bool | None) -> None:
    if epsilon is None:
        raise ValueError("a private search needs its total budget. Add it, as in `epsilon: 3`.")
    if metric not in NOISED_METRICS and not public_validation:
        raise ValueError(
            f"a private search cannot add noise to the metric {metric}. Use "
            f"{' or '.join(NOISED_METRICS)}, or set `public_validation: true` if the validation rows need no "
            "protection."
        )


def _fault(key: str, value: Any) -> str | None:
    if key == "trials":
        return "needs a mean of 2 runs or more. For one run, use `d2p2 train`" if value < 2 else None
    if key == "epsilon":
        return f"has one total budget. Give one number, such as {value[1]:g}" if value[0] < value[1] else None
    if key != "space":
        return _REFUSED[key] if value else None
    given = value.given()
    if "method" in given and "sgd" in given["method"].values:
        return "cannot run sgd, which has no guarantee. Remove it from space.method"
    for name in ("sigma", "epsilon"):
        if name in given:
            return f"solves each run's σ from the total `epsilon`. Remove space.{name}"
    return None
