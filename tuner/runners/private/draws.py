"""The configs of a private search, and their number, from the operating system's generator."""

import secrets
from collections.abc import Iterator
from typing import Any

from search_spaces.entries import Choice, Entry, Range
from search_spaces.space import Params, Space

_random = secrets.SystemRandom()


def configs(space: Space, mean: int) -> Iterator[Params]:
    """Independent points of the space, which may repeat.

    Each is the last with probability exactly 1/`mean`, so their number is geometric, and never 0.
    """
    while True:
        yield space.point(_drawn)
        if _random.randrange(mean) == 0:
            return


def _drawn(name: str, options: Entry) -> Any:
    if isinstance(options, Choice):
        return _random.choice(options.values)
    # Rounding would give the ends of a range of whole numbers half their share.
    span = Range(options.low - 0.5, options.high + 0.5, options.log) if options.whole else options
    return options.clipped(span.at(_random.random()))
