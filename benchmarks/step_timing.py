"""Comparisons that survive a machine whose speed drifts, and the tables that show them."""

import time
from collections.abc import Callable, Mapping, Sequence
from statistics import median

import torch


def now(device: str) -> float:
    """On one CPU thread, the process's own time, which leaves out other programs' turns on the core."""
    if device != "cpu":
        torch.get_device_module(device).synchronize()
    return time.process_time() if device == "cpu" and torch.get_num_threads() == 1 else time.perf_counter()


def seconds(work: Callable[[], object], device: str = "cpu") -> float:
    start = now(device)
    work()
    return now(device) - start


def interleaved(timers: Mapping[str, Callable[[], float]], budget: float) -> dict[str, list[float]]:
    """Run the timers in turn, round after round. Each drops out when it has had `budget` seconds."""
    times: dict[str, list[float]] = {name: [] for name in timers}
    running = list(timers)
    while running:
        for name in running:
            times[name].append(timers[name]())
        # Reversed, since who runs after whom decides what is in the cache.
        running = [name for name in reversed(running) if sum(times[name]) < budget]
    return times


def ratio(above: Sequence[float], below: Sequence[float]) -> float:
    """The median of the ratios in the rounds that both took part in."""
    return median(a / b for a, b in zip(above, below, strict=False))


def verdict(
    value: float, *, most: float | None = None, least: float | None = None, form: str = "{:.2f}×"
) -> str:
    text = form.format(value)
    if most is not None:
        return f"{text} ({'meets' if value <= most else 'MISSES'} ≤ {form.format(most)})"
    if least is not None:
        return f"{text} ({'meets' if value >= least else 'MISSES'} ≥ {form.format(least)})"
    return text


def table(header: Sequence[str], rows: Sequence[Sequence[object]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)
