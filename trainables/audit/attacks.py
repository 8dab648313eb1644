"""Membership attacks: score each canary from the runs' traces, without knowing which canaries were in.

An attack may assume anything about the mechanism: if it is wrong, the bound is weaker but still holds.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import NDArray

from trainables.accounting.plan import Plan
from trainables.audit.bound import Scores

Traces = Sequence[NDArray[np.float32]]

# Steps are compared in pairs, so only the first of a long run are searched for repeats, at some canaries.
_COMPARED_STEPS, _COMPARED_CANARIES = 4096, 512


def likelihood(traces: Traces, plan: Plan) -> Scores:
    """The log-likelihood ratio of in to out, for fresh Gaussian noise and Poisson sampling.

    The sizes of a canary and of the noise are measured, since a faulty mechanism has other ones than planned.
    """
    seen = np.hstack(traces)
    height = max(float(seen.mean(dtype=np.float64)) / (plan.q / 2), 1.0)
    log_skip = math.log1p(-plan.q) if plan.q < 1 else -math.inf
    scores = np.zeros(seen.shape[1])
    for epoch in np.split(seen, range(plan.steps_per_epoch, len(seen), plan.steps_per_epoch)):
        x = epoch / np.float32(height)
        # Canaries only add, so what is below zero is nearly all noise.
        below = x[x < 0]
        variance = max(float(below @ below) / max(len(below), 1), 1e-4)
        scores += np.logaddexp(np.float32(log_skip), math.log(plan.q) + (x - 0.5) / variance).sum(axis=0)
    return scores


def cancellation(traces: Traces, plan: Plan) -> Scores:
    """What is left when each step's noise is cancelled with that of an earlier step which it resembles."""
    later, earlier = _repeats(traces)
    scores = []
    for trace in traces:
        # Decay and projection rescale the noise, by another factor in each step of each run.
        x, y = trace[earlier].astype(np.float64), trace[later].astype(np.float64)
        factors = (x * y).sum(axis=1) / np.maximum((x * x).sum(axis=1), 1e-30)
        scores.append(np.square(y - factors[:, None] * x).sum(axis=0))
    return np.concatenate(scores)


def _repeats(traces: Traces) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
    """The steps that are more like an earlier one than chance allows, and those earlier ones."""
    some = traces[: math.ceil(_COMPARED_CANARIES / traces[0].shape[1])]
    seen = np.hstack([trace[:_COMPARED_STEPS, :_COMPARED_CANARIES] for trace in some])
    seen /= np.maximum(np.linalg.norm(seen, axis=1, keepdims=True), 1e-30)
    likeness = np.tril(np.abs(seen @ seen.T), -1)
    later = np.flatnonzero(likeness.max(axis=1) > min(6 / math.sqrt(seen.shape[1]), 0.9))
    return later, likeness[later].argmax(axis=1)


ATTACKS: dict[str, Callable[[Traces, Plan], Scores]] = {
    "likelihood": likelihood,
    "cancellation": cancellation,
}
