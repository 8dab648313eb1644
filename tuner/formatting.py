"""How figures are written for people."""

import math
import re
from decimal import ROUND_CEILING, Context

from trainables.problems.metrics import METRICS


def rounded_up(epsilon: float, digits: int = 4) -> float:
    """An ε that people read may be published, so it is never rounded down."""
    return float(Context(prec=digits, rounding=ROUND_CEILING).create_decimal(repr(float(epsilon))))


def epsilon_text(epsilon: float | None) -> str:
    return f"{rounded_up(epsilon):g}" if epsilon is not None and math.isfinite(epsilon) else "∞"


def score_text(metric: str, value: float) -> str:
    if METRICS[metric].in_units:
        return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.4g}"
    return f"{value:.1%}" if METRICS[metric].share else f"{value:.4f}"


def decimals_for(metric: str, typical: float | None) -> int:
    """For a column of scores. One in the target's units gets about four digits, whatever its size."""
    if not (METRICS[metric].in_units and typical and math.isfinite(typical)):
        return 4
    return min(max(3 - math.floor(math.log10(abs(typical))), 0), 12)


def duration(seconds: float) -> str:
    for unit, length in (("days", 86400), ("h", 3600), ("min", 60)):
        if seconds >= 2 * length:
            return f"{seconds / length:.0f} {unit}"
    return f"{seconds:.0f} s"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def delta_warnings(delta: float, n: int) -> list[str]:
    if delta * n < 1:
        return []
    return [f"δ = {delta:g} is not below 1/n = {1 / n:.2g}, so it allows whole rows to leak. Lower `delta`."]


def in_words(items: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(items[:-1]), items[-1]]))


def printable(text: str) -> str:
    """Users' text, with the control characters that a terminal would obey written out."""
    return re.sub(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]", lambda match: repr(match[0])[1:-1], text)
