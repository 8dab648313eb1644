"""Collect warnings, so that they can be shown where the user is."""

import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager


class _Collector(logging.Handler):
    def __init__(self, found: list[str]) -> None:
        super().__init__(logging.WARNING)
        self._found = found

    def emit(self, record: logging.LogRecord) -> None:
        self._found.append(record.getMessage())


@contextmanager
def collected(found: list[str]) -> Iterator[None]:
    """Within this block, our log's warnings and Python's go to `found`, and are not printed."""
    log, handler = logging.getLogger("trainables"), _Collector(found)
    propagated, log.propagate = log.propagate, False
    log.addHandler(handler)
    with warnings.catch_warnings(record=True) as caught:
        try:
            yield
        finally:
            log.removeHandler(handler)
            log.propagate = propagated
            found += [
                str(each.message)
                for each in caught
                if issubclass(each.category, UserWarning | RuntimeWarning)
            ]
