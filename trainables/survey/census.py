"""How many units there are, and which labels they have."""

import math
from collections.abc import Mapping

from trainables.basics.spelling import fold, in_order, listed
from trainables.errors import UserError
from trainables.survey.questions import Answers, Effort, Outline, by_owner, counted, naming_price

# Shares of μ². A second look is taken only if the first was too noisy for so few units.
COUNT_SHARES = (0.002, 0.02)
LABEL_EFFORTS = (Effort(0.01, 0.01, 0, 1 / 5000), Effort(0.1, 0.1, 0, 1 / 50_000))
CLASS_SIZES = Effort(0.002, 0.01, 1 / 30, 1 / 500)
CLEAR = 4  # standard deviations by which a noisy count must stand out to stop the fit or to warn
MOST_UNREAD = 0.2  # of the lines
MOST_UNLABELLED = 0.02  # of the units, before a second look
_UNREAD_LINES = (
    "lines or files cannot be read. A fit takes one line as one row, so a table whose cells hold line breaks "
    "must be saved as Parquet. `d2p2 plan` shows the first fault."
)


def count_units(purse: Answers, notes: list[str]) -> tuple[int, float]:
    """About how many units there are, and the noise in that."""
    lines = [{"as": "line", "among": ["read", "unread"]}]
    for share in COUNT_SHARES:
        mu = math.sqrt(share) * purse.budget.mu
        ((n, unread),), noise = purse.counts("the size of the data", lines, mu), 1 / mu
        if n > 10 * noise:
            break
    if unread > CLEAR * noise:
        fault = f"About {unread:,} {purse.outline.details.get('unread', _UNREAD_LINES)}"
        if unread > MOST_UNREAD * (n + unread):
            raise UserError(fault)
        notes.append(f"{fault} They are left out.")
    if n < 2 * noise:
        raise UserError(
            f"The data is too small for this ε: its noisy size is {max(n, 0):,}, give or take {noise:.0f}. "
            "Use more rows, or start again with a higher ε."
        )
    return n, noise


def count_classes(
    purse: Answers, n: int, n_noise: float, notes: list[str]
) -> tuple[dict[str, int], int, int]:
    """The classes with their noisy sizes; about how many units have one; and how many a label too rare."""
    rare = 0
    if declared := purse.outline.classes:
        histogram = {"as": "label", "among": list(declared)}
        (counts,), noise = counted(purse, "the size of each class", [histogram], CLASS_SIZES, n)
        sizes = dict(zip(declared, counts, strict=True))
        lacking = lacking_units(sizes, n, n_noise, noise)
    else:
        for effort in LABEL_EFFORTS:
            price = naming_price(purse.budget, 1, effort, n)
            reading = by_owner(purse.outline, {"as": "label"})
            sizes, noise = _merged(purse.common("the labels", [reading], price)[0]), 1 / price.mu
            absent = sizes.pop("", 0)
            if "once_each" in reading and len(sizes) >= 2 and lacking_units(sizes, n, n_noise, noise):
                # Those were counts of people, who may have several rows each.
                histogram = {"as": "label", "among": [*sizes, ""]}
                ((*counts, absent),), noise = counted(
                    purse, "the size of each class", [histogram], CLASS_SIZES, n
                )
                sizes = dict(zip(sizes, counts, strict=True))
            lacking = lacking_units(sizes, n, n_noise, noise)
            if len(sizes) >= 2 and lacking - absent <= MOST_UNLABELLED * n:
                break
        rare = max(n - absent - sum(sizes.values()), 0)
        if len(sizes) < 2 or lacking - absent > n / 2:
            found = f"only {listed(sizes)}" if sizes else "no label"
            raise UserError(
                f"The noisy counts show {found} to be common enough to name. If the labels are no secret, "
                "list them, as in --set 'dataset.classes=[yes, no]'. If the label is a measurement, "
                f"add --set task=regression.{owners_note(purse.outline)}"
            )
    if lacking > 0.9 * n:
        raise UserError(f"Hardly any row has one of the labels {listed(sizes)}. Check dataset.classes.")
    if lacking:
        notes.append(
            f"About {lacking / n:.0%} of the rows are left out: they have no label, or one that is not among "
            f"{listed(sizes)}. To keep a rare label, list them all in dataset.classes."
        )
    return sizes, n - lacking, rare


def owners_note(outline: Outline) -> str:
    """Why a value that many rows have may not be common."""
    names = outline.details.get("owners")
    return f" Rows that share a value of {listed(names)} count as one." if names else ""


def lacking_units(sizes: Mapping[str, int], n: int, n_noise: float, noise: float) -> int:
    """How many units have none of these labels, or 0 if noise could explain the difference."""
    gap = n - sum(sizes.values())
    return gap if gap > 3 * math.hypot(n_noise, noise * math.sqrt(len(sizes))) else 0


def _merged(counts: Mapping[str, int]) -> dict[str, int]:
    sizes = merged_spellings(counts)
    return {name: sizes[name] for name in in_order(sizes)}


def merged_spellings(counts: Mapping[str, int]) -> dict[str, int]:
    """Texts that differ only in letter case count as the most common of them."""
    names: dict[str, str] = {}
    sizes: dict[str, int] = {}
    for text in sorted(counts, key=lambda text: -counts[text]):
        name = names.setdefault(fold(text), text)
        sizes[name] = sizes.get(name, 0) + counts[text]
    return sizes
