"""Turn guesses at which canaries were in the training set into a lower bound on ε.

Each of m canaries is in or out by a fair coin, and the auditor makes r guesses, of which W are right. Under
ε-DP, W is at most B ~ Binomial(r, e^ε/(1 + e^ε)) in distribution, however the canaries affect one another
(Steinke, Nasr and Jagielski 2023). That paper's term for δ leaves too little power at large ε or δ, so we
derive a smaller one from Theorem 3.1 of Mahloujifar, Melis and Chaudhuri (2025).

Flipping one coin turns a right guess into a wrong one. So for any g from 0 to G, (ε, δ)-DP summed over the
canaries gives E[W·g(W)] ≤ e^ε·E[(r − W)·g(W + 1)] + m·δ·G. With β = P(B ≥ v), take

    g(i) = (P(B ≥ max(i, v)) − β·P(B ≥ i)) / (i·P(B = i)),

which solves i·g(i) − e^ε·(r − i)·g(i + 1) = [i ≥ v] − β, and is greatest at v. Then

    P(W ≥ v) ≤ β + m·δ·β·(1 − β) / (v·P(B = v)).
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from itertools import product

import numpy as np
from numpy.typing import NDArray
from scipy.special import betaincinv, expit
from scipy.stats import binom

CONFIDENCE = 0.95
"""The confidence level of an audit's lower bound. A correct ε is refuted in at most 5% of audits.

Example:
    >>> from trainables.audit import CONFIDENCE
    >>> f"{CONFIDENCE:.0%}"
    '95%'
"""
# The shares of the canaries that may be guessed in, from the top scores, or out, from the bottom ones.
_SHARES = (0.0, *np.geomspace(1e-3, 0.3, 16), 0.35, 0.4, 0.44, 0.47, 0.49)

Scores = NDArray[np.float64]
Coins = NDArray[np.bool_]


@dataclass(frozen=True)
class Guesses:
    """Of `canaries` in all, the attack guessed at `made`, and got `right` of those."""

    canaries: int
    made: int
    right: int

    def p_value(self, epsilon: float, delta: float) -> float:
        """The most that the chance of so many right guesses can be under (ε, δ)-DP."""
        if not self.right:
            return 1.0
        # Counting the wrong guesses keeps the precision at large ε. The ratios survive where β underflows.
        wrong, error_rate = self.made - self.right, expit(-epsilon)
        beta = float(binom.cdf(wrong, self.made, error_rate))
        if beta > 0.5:
            return 1.0
        fewer = np.arange(wrong, 0, -1)
        beta_over_mass = 1 + np.cumprod(fewer / (self.made - fewer + 1) * math.exp(epsilon)).sum()
        return min(1.0, beta + self.canaries * delta * (1 - beta) * float(beta_over_mass) / self.right)

    def epsilon(self, delta: float) -> float:
        """An ε that these guesses refute, at `CONFIDENCE`, and so every smaller one too; or else 0."""
        refuted, unrefuted = 0.0, math.log(self.made + 1)
        while unrefuted - refuted > 1e-5:
            middle = (refuted + unrefuted) / 2
            if self.p_value(middle, delta) <= 1 - CONFIDENCE:
                refuted = middle
            else:
                unrefuted = middle
        return refuted


def guess(attacks: Mapping[str, Scores], inside: Coins) -> tuple[str, Guesses]:
    """The best attack, and its guesses. Scores are higher for canaries that seem to be in.

    Every third canary is spent on choosing the attack and its thresholds, and only the others are guessed
    at. So there is one test, whose guesses owe nothing to the coins that they are marked against.
    """
    pilot = np.arange(len(inside)) % 3 == 2
    options = list(product(attacks, _SHARES, _SHARES))
    ranked = {name: _ranked(scores[pilot], inside[pilot]) for name, scores in attacks.items()}
    tried = [_count_guesses(ranked[name], top, bottom) for name, top, bottom in options]
    made, right = np.array([(guesses.made, guesses.right) for guesses in tried]).T
    # A cautious estimate of each option's precision, so that a few lucky guesses do not win.
    precision = np.nan_to_num(betaincinv(right, made - right + 1, 0.01))
    name, top, bottom = options[int(precision.argmax())]
    return name, _count_guesses(_ranked(attacks[name][~pilot], inside[~pilot]), top, bottom)


def reach(canaries: int, delta: float) -> float:
    """The bound that this many canaries would give if the most guesses were made, and all were right."""
    tested = canaries - canaries // 3
    made = 2 * int(_SHARES[-1] * tested)
    return Guesses(tested, made, made).epsilon(delta)


def _ranked(scores: Scores, inside: Coins) -> Coins:
    return inside[np.argsort(scores, kind="stable")]


def _count_guesses(ranked: Coins, top: float, bottom: float) -> Guesses:
    count = len(ranked)
    said_in, said_out = ranked[count - int(top * count) :], ranked[: int(bottom * count)]
    right = np.count_nonzero(said_in) + np.count_nonzero(~said_out)
    return Guesses(count, len(said_in) + len(said_out), int(right))
