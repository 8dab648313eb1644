"""Many whole numbers could be classes, or a count to predict. Only the user knows."""

import re
from collections.abc import Sequence

from trainables.errors import UserError

MOST_NUMBERED_CLASSES = 20


def ask_if_counts(labels: Sequence[str], *, may_be_codes: bool, has_rare: bool = False) -> None:
    """With `may_be_codes`, as in an array, 0, 1, 2, … with no gap are the usual numbers of classes.

    `has_rare` says that there are more labels, too rare to be named, as in the tail of a count.
    """
    most = MOST_NUMBERED_CLASSES // 2 if has_rare else MOST_NUMBERED_CLASSES
    if len(labels) <= most or not all(re.fullmatch(r"-?[0-9]{1,18}", each) for each in labels):
        return
    numbers = sorted(map(int, labels))
    if not (may_be_codes and numbers[0] in (0, 1) and numbers[-1] - numbers[0] < len(numbers)):
        raise UserError(
            f"The label takes at least {len(numbers):,} different whole numbers. If they are a count or a "
            "measurement, set `task: regression`. If each is a class, set `task: classification`."
        )
