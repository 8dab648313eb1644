"""How many validation rows of each class a model got right, as the short text that a ledger keeps.

The counts are separated by commas, rarest class first, and leave out classes that have no validation row.
As text, an epoch's counts take a fifth of the memory of a list.
"""

from collections.abc import Sequence

from trainables.problems.predictions import Predictions

# A search has thousands of epochs, so each keeps only this many of the rarest classes. A rerun keeps all.
MOST_IN_A_SEARCH = 32


def rarest_first(rows_by_class: Sequence[int]) -> list[int]:
    """The indices of the classes that have a row."""
    held = [index for index, count in enumerate(rows_by_class) if count]
    return sorted(held, key=rows_by_class.__getitem__)


def encode(rows: Predictions, *, every_class: bool) -> str:
    hits = rows.count_by_class(rows.correct).tolist()
    order = rarest_first(rows.targets.bincount().tolist())
    return ",".join(str(hits[index]) for index in (order if every_class else order[:MOST_IN_A_SEARCH]))


def decode(text: str) -> list[int]:
    return [int(count) for count in text.split(",")]
