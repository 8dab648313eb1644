"""Whether the batches that a caller brings could have been Poisson-sampled, as ε assumes."""

from scipy.special import bdtr, bdtrc

from trainables.accounting.plan import Plan

# The chance that a sound sampler draws the warning at one step.
_UNLIKELY = 1e-12


class SamplingCheck:
    """Only sizes are seen, so this catches batches that are too large or too regular, and proves nothing."""

    def __init__(self, plan: Plan) -> None:
        self._plan, self._batches, self._exact = plan, 0, 0

    def fault(self, size: int) -> str | None:
        n, q, expected = self._plan.n, self._plan.q, self._plan.batch_size
        self._batches += 1
        self._exact += size == expected
        if size > n or (size > expected and bdtrc(size - 1, n, q) < _UNLIKELY):
            return f"A batch has far more rows than the {expected:,} that ε is accounted for"
        chance = bdtr(expected, n, q) - bdtr(expected - 1, n, q)
        if self._exact and bdtrc(self._exact - 1, self._batches, chance) < _UNLIKELY:
            return f"Batches keep having exactly {expected:,} rows, as from a shuffled DataLoader"
        return None
