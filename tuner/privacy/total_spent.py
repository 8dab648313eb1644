"""The total of several fits on the same people.

Each fit is an adaptive filter, so what is proven of it is the limit (μ, δ) that it fixed in advance, whatever
it went on to spend. Limits compose as any prices do: in μ², and in δ. Together the fits are one larger
filter, so each may have been chosen after seeing the earlier ones, as long as the total was not.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from trainables.accounting.gaussian_filter import epsilon_of
from trainables.accounting.releases import Price
from trainables.errors import UserError
from tuner.formatting import in_words, rounded_up

CONDITIONS = (
    "It holds even if you chose each fit after seeing the earlier ones. But if their results also decided "
    "how much to spend in all, publish the most that you would have spent.",
    "It covers no other use of these people's rows, nor a fit whose folder was deleted or left out.",
)


@dataclass(frozen=True)
class Guarantee:
    """That of one fit. `person` is the column of whose a row is, or None if the unit is a row."""

    epsilon: float
    delta: float
    limits: Price
    unit: str
    person: str | None


def total_of(fits: Sequence[Guarantee], delta: float | None = None) -> tuple[float, float]:
    """The ε of them all, and its δ: by default, the sum of theirs."""
    summed = float(f"{math.fsum(fit.delta for fit in fits):.12g}")
    if delta is None and summed >= 1:
        raise UserError(f"The δ of these fits add up to {summed:g}, which guarantees nothing.")
    delta = summed if delta is None else delta
    whole = Price(math.hypot(*(fit.limits.mu for fit in fits)), math.fsum(fit.limits.delta for fit in fits))
    if not rounded_up(whole.delta) < delta < 1:
        raise UserError(
            f"--delta must be below 1, and above the {rounded_up(whole.delta):g} that these fits set aside "
            f"for thresholds and tails. Leave it out to use the sum of their δ, {summed:g}."
        )
    epsilon = rounded_up(epsilon_of(whole, delta), 6)
    if delta >= summed:  # so that rounding cannot pass the plain sum, which at a smaller δ is no bound
        epsilon = min(epsilon, math.fsum(fit.epsilon for fit in fits))
    if delta == summed:  # by raising δ, a small fit could otherwise lower the ε of a large one
        epsilon = max(epsilon, *(fit.epsilon for fit in fits))
    return epsilon, delta


def common_unit(fits: Sequence[Guarantee]) -> tuple[str, list[str]]:
    """What the total is per, with any warning: only a change that is one unit in every fit is covered.

    A per-person fit does not give its ε to each row. To take one row from a person who has others is to
    remove that person and add another, which is two steps.
    """
    columns = sorted({fit.person for fit in fits if fit.person})
    if len({fit.person for fit in fits}) == 1:
        return fits[0].unit, []
    if all(fit.person for fit in fits):
        return f"one person whose rows are the same by {in_words(columns)}, added or removed", [
            f"These fits tell people apart by different columns, {in_words(columns)}. The total does not "
            "cover anyone whose rows those columns group differently."
        ]
    return f"one row that shares its {' or '.join(columns)} with no other, added or removed", [
        "Some of these fits are per row, so there is no total per person. This one does not cover anyone who "
        "has several rows: a fit without --person costs them more than its ε."
    ]
