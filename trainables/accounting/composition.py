"""One ε for many runs on the same rows, as an upper bound for adding or removing a row.

Runs are composed by their privacy-loss distributions. Each kind of step takes milliseconds that way, so
where there are very many, they are composed by Rényi DP in closed form, which is looser.

For a step with sampling rate q and μ = sensitivity/σ, let u = q·(e^(μx − μ²/2) − 1) with x ~ N(0,1). Its
Rényi divergence of order α is at most ln A/(α−1) in either direction, where A = E[(1+u)^α] (Mironov, Talwar
and Zhang 2019). With M(k) = E[e^(k(k−1)μ²/2)]:

    whole α:    A = Σₖ C(α,k)·(1−q)^(α−k)·qᵏ·M(k)
    1 < α < 2:  A ≤ 1 − q + q·M(α), by convexity; and
                A ≤ 1 + ((1−q)^α − 1 + αq)·(M(2) − 1), since ((1+u)^α − 1 − αu)/u² falls as u rises from −q

The projection matrix is public, so A averages over the sensitivity, and M is the moment-generating function
of χ²ₚ/p. Layer by layer, the squared sensitivity is a weighted mean of such terms, so by Jensen's inequality
M is at most that of the layer with the least p.
"""

import math
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import lru_cache, reduce
from typing import NamedTuple

import numpy as np

from trainables.accounting.accountant import LEAST_SIGMA, ROUNDING, TAIL, accountant
from trainables.accounting.plan import SCHEDULES, Plan
from trainables.accounting.pld import Array, Pld
from trainables.accounting.step_loss import step_plds

# Enough for a sweep of the default size.
_MOST_DISTRIBUTIONS = 320
_LOW_ORDERS = (1.9, 1.8, 1.7, 1.6, 1.5, 1.4, 1.3, 1.2, 1.14, 1.1, 1.07, 1.05, 1.03, 1.02, 1.01, 1.001, 1.0001)
_HIGH_ORDERS = (3, 4, 5, 6, 7, 8, 10, 12, 14, 16, 20, 24, 32, 48, 64, 96, 128, 192, 256)


class Span(NamedTuple):
    """Epochs that were trained by one plan."""

    plan: Plan
    epochs: range
    layers_known: bool = True  # if not, there may be any number of layers, with any p


class Bound(NamedTuple):
    epsilon: float
    accountant: str


def composed(spans: Sequence[Span], delta: float) -> Bound:
    bounds = [Bound(renyi_epsilon(spans, delta), "Rényi DP")]
    if kinds := _few_kinds(spans):
        bounds.append(Bound(_pld_epsilon(kinds, delta), "privacy-loss distributions"))
    return min(bounds)


def epsilon_of_counts(plan: Plan, counts: Sequence[int], delta: float) -> float:
    """ε of counts[i] steps at the σ of epoch i + 1, as when some epochs were trained more than once."""
    if not plan.decay or not any(counts):
        return accountant(plan, delta).after_steps(sum(counts))
    kinds: Counter[Plan] = Counter()
    for epoch, steps in enumerate(counts, 1):
        if steps:
            kinds[replace(plan, sigma=plan.sigma_in(epoch), decay=0.0, schedule="power")] += steps
    if min(kind.sigma for kind in kinds) < LEAST_SIGMA:
        return math.inf
    return _pld_epsilon(kinds, delta)


def renyi_epsilon(spans: Sequence[Span], delta: float) -> float:
    if not spans:
        return 0.0
    steps = _Steps.of(spans)
    if steps.sigma.min() < LEAST_SIGMA:
        return math.inf

    def at(order: float) -> float:
        # The conversion of Canonne, Kamath and Steinke (2020), which dp-accounting uses too.
        log_moment = float(np.sum(steps.times * steps.log_moment(order)))
        return (log_moment - math.log(delta * order)) / (order - 1) + math.log1p(-1 / order)

    def downhill(best: float, orders: Iterable[float]) -> float:
        # Every order gives a bound, so stopping early costs only tightness.
        for order in orders:
            if (found := at(order)) > best * 1.02:
                break
            best = min(best, found)
        return best

    start = at(2)
    return max(0.0, min(downhill(start, _HIGH_ORDERS), downhill(start, _LOW_ORDERS)))


class _Steps(NamedTuple):
    """An entry for each kind of step."""

    times: Array
    q: Array
    sigma: Array
    p: Array  # the least of the layers'; 0 without projection

    @classmethod
    def of(cls, spans: Sequence[Span]) -> "_Steps":
        factors, settings = [], []
        for plan, epochs, layers_known in spans:
            factors.append(_factors(plan.schedule, plan.decay, epochs) if plan.decay else np.ones(1))
            count = plan.steps_per_epoch * len(epochs) // len(factors[-1])
            p = min(plan.dimensions, default=0) if layers_known else 1
            settings.append((count, plan.q, plan.sigma, p))
        counts, q, sigma, least = np.repeat(np.array(settings).T, [len(each) for each in factors], axis=1)
        return cls(counts, q, sigma * np.concatenate(factors), least)

    def log_moment(self, order: float) -> Array:
        """ln A, or a bound on it."""
        q = self.q
        with np.errstate(over="ignore", divide="ignore"):
            if order < 2:
                convex = q * np.expm1(self._log_m(order))
                quadratic = (np.expm1(order * np.log1p(-q)) + order * q) * np.expm1(self._log_m(2))
                return np.log1p(np.minimum(convex, quadratic))
            # The weights add up to 1, so A − 1 has only positive terms, and small ones are not lost.
            log_excess = np.full(len(q), -np.inf)
            for k in range(2, int(order) + 1):
                log_m = self._log_m(k)
                if np.isinf(log_m).any():
                    return np.full(len(q), np.inf)
                log_weight = math.log(math.comb(int(order), k)) + k * np.log(q)
                if k < order:
                    log_weight += (order - k) * np.log1p(-q)
                log_excess = np.logaddexp(log_excess, log_weight + log_m + np.log(-np.expm1(-log_m)))
            return np.logaddexp(0, log_excess)

    def _log_m(self, k: float) -> Array:
        plain, p = k * (k - 1) / 2 / self.sigma**2, np.maximum(self.p, 1)
        return np.where(self.p > 0, -p / 2 * np.log1p(-np.minimum(2 * plain / p, 1)), plain)


@lru_cache(maxsize=256)
def _factors(schedule: str, decay: float, epochs: range) -> Array:
    return np.array([SCHEDULES[schedule](epoch, decay) for epoch in epochs], dtype=float)


def _few_kinds(spans: Sequence[Span]) -> dict[Plan, int]:
    """How many steps there were of each kind, as plans without decay. Empty if there are too many kinds."""
    kinds: dict[Plan, int] = {}
    for plan, epochs, layers_known in spans:
        for epoch in epochs:
            kind = replace(plan, sigma=plan.sigma_in(epoch), decay=0.0, schedule="power")
            kinds[kind] = kinds.get(kind, 0) + plan.steps_per_epoch
            if len(kinds) > _MOST_DISTRIBUTIONS or kind.sigma < LEAST_SIGMA or not layers_known:
                return {}
    return kinds


def _pld_epsilon(kinds: dict[Plan, int], delta: float) -> float:
    tail, left = delta * TAIL, delta - sum(kinds.values()) * ROUNDING
    directions = zip(*(_distributions(kind, steps, tail) for kind, steps in kinds.items()), strict=True)
    return max(reduce(lambda a, b: a.then(b, tail), each).epsilon(left) for each in directions)


# A live page asks again after every epoch, when all but one kind are as they were.
@lru_cache(maxsize=2 * _MOST_DISTRIBUTIONS)
def _distributions(kind: Plan, steps: int, tail: float) -> tuple[Pld, ...]:
    step = step_plds(kind.q, kind.sigma, kind.dimensions, tail / steps)
    return tuple(direction.repeated(steps, tail) for direction in step)
