"""How a fit shares out what its survey left: among trials, their scores, and the model."""

import math

from trainables.accounting.releases import Price

# n·μ is the signal. Below the first, a trial's noise hides which config is better, and tuning only costs.
TRIALS_BY_SIGNAL = ((6_000, 6), (60_000, 10))
TRIAL_SHARE = 0.025  # of μ², for each
MOST_FOR_TRIALS = 0.25
TRIALS_DELTA = 0.4  # of δ, for them all
MOST_FOR_MODEL_SCORE = 0.03
MOST_HELD_OUT, HELD_OUT_SHARE = 2000, 0.1


def trial_count(asked: int | None, n: int, left: Price) -> int:
    """One trial would have nothing to be compared with, so it is none."""
    affordable = max((count for signal, count in TRIALS_BY_SIGNAL if n * left.mu >= signal), default=0)
    count = affordable if asked is None else asked
    return count if count > 1 else 0


def trial_price(left: Price, trials: int) -> Price:
    share = min(TRIAL_SHARE, MOST_FOR_TRIALS / trials)
    return Price(left.mu * math.sqrt(share), left.delta * TRIALS_DELTA / trials)


def trial_score_mu(trial: Price, n: int) -> float:
    """Enough for noise of 0.1% of the units, or else a fifth of the trial's own μ²."""
    return min(1000 / n, trial.mu * math.sqrt(0.2))


def model_score_mu(left: Price, n: int, cells: float) -> float:
    """Enough for the noise on so many counts to be below the error that sampling gives the score anyway."""
    return min(2 * math.sqrt(cells / n), left.mu * math.sqrt(MOST_FOR_MODEL_SCORE))


def held_out_share(n: int) -> float:
    return min(HELD_OUT_SHARE, MOST_HELD_OUT / n)
