"""Parse dates and times into days since 1970."""

import contextlib
import functools
import math
import re
from collections.abc import Collection
from datetime import UTC, datetime, timedelta

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from trainables.basics.spelling import fold, tidy
from trainables.datasets.tables.cells import NO_VALUE, distinct, is_text

CONVENTIONS = ("day-first", "month-first")
EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
DAY = timedelta(days=1)
NAMES = "january february march april may june july august september october november december"
MONTHS = {name[:size]: month for month, name in enumerate(NAMES.split(), 1) for size in (3, 4, 9)}

TIME = re.compile(r"[ t,]+(\d\d?):(\d\d)(?::(\d\d(?:[.,]\d+)?))? ?([ap]m)? ?(?:z|utc|([+-]\d\d):?(\d\d)?)?$")
WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*[.,]? ")
DAY_OR_MONTH = r"(\d\d?|[a-z]{3,9})(?:st|nd|rd|th)?"
YEAR_FIRST = re.compile(rf"(\d{{4}})[-/. ]{DAY_OR_MONTH}[-/. ](\d\d?)")
YEAR_LAST = re.compile(rf"{DAY_OR_MONTH}([-/., ]+){DAY_OR_MONTH}[-/., ]+(\d{{4}})")
# Two formats by name. Neither is read unless a column has been found, or declared, to have it.
YEAR_MONTH, TIME_OF_DAY = "year-month", "time"
MONTH_OF_YEAR = re.compile(r"([12]\d{3})(?:[-/]|m)(\d\d?)|(\d\d?|[a-z]{3,9})(?:[-/]|,? )([12]\d{3})")
SHORT_YEAR = re.compile(r"(\d\d?[-/ ](\d\d?[-/]|[a-z]{3}[- ])|\d\d\.\d\d\.)\d\d( .*)?")


def parse(
    cells: pa.ChunkedArray, convention: str, markers: Collection[str], pattern: str | None = None
) -> np.ndarray:
    """Each cell's date: NaN where it is missing, and infinite where it cannot be read.

    `pattern` is a named format or one for `strptime`, tried first. A time with no zone is taken as UTC.
    """
    if is_text(cells) and not pattern and not markers:
        with contextlib.suppress(pa.ArrowInvalid):
            microseconds = cells.cast(pa.timestamp("us")).cast(pa.int64())
            return pc.cast(microseconds, pa.float64(), safe=False).to_numpy() / (DAY / timedelta.resolution)
    return parse_each(cells, convention, markers, pattern)


def parse_each(
    cells: pa.ChunkedArray, convention: str, markers: Collection[str], pattern: str | None = None
) -> np.ndarray:
    """The same, by a rule that looks at one cell at a time."""
    texts, codes = distinct(cells)
    days = [
        math.nan if (key := fold(text)) in NO_VALUE or key in markers else _days(text, convention, pattern)
        for text in texts
    ]
    return np.array(days, dtype=np.float64)[codes]


def format_of(text: str) -> str | None:
    """The named format that reads it, if either does."""
    return next((name for name in (YEAR_MONTH, TIME_OF_DAY) if math.isfinite(_named(fold(text), name))), None)


def _named(text: str, name: str) -> float:
    """A month counts as its first day, and a time as a share of a day."""
    with contextlib.suppress(ValueError):
        if name == TIME_OF_DAY and (time := TIME.fullmatch(f" {text}")):
            return _clock(*time.groups()) / DAY
        if name == YEAR_MONTH and (found := MONTH_OF_YEAR.fullmatch(text)):
            year, month = found[1] or found[4], found[2] or found[3]
            return (datetime(int(year), MONTHS.get(month) or int(month), 1, tzinfo=UTC) - EPOCH) / DAY
    return math.inf


def has_short_year(text: str) -> bool:
    """Whether this is a date such as 03/04/05, which only a declared format can settle."""
    return bool(SHORT_YEAR.fullmatch(fold(text)))


def as_text(days: float) -> str:
    return (EPOCH + days * DAY).date().isoformat()


def _days(text: str, convention: str, pattern: str | None) -> float:
    if pattern in (YEAR_MONTH, TIME_OF_DAY):
        if math.isfinite(days := _named(fold(text), pattern)) or pattern == TIME_OF_DAY:
            return days
    elif pattern:
        with contextlib.suppress(ValueError, OverflowError, re.error):
            moment = datetime.strptime(tidy(text), pattern)
            return (moment.replace(tzinfo=moment.tzinfo or UTC) - EPOCH) / DAY
    text, clock = fold(text), timedelta()
    try:
        if time := TIME.search(text):
            text, clock = text[: time.start()], _clock(*time.groups())
        # A declared format leaves only ISO dates as the other choice, as from a DataFrame's date column.
        return (_date(text, None if pattern else convention) + clock - EPOCH) / DAY
    except (ValueError, OverflowError):
        return math.inf


def _clock(hour: str, minute: str, second: str, half: str, zone_hours: str, zone_minutes: str) -> timedelta:
    hours = int(hour)
    if half:
        hours = hours % 12 + (12 if half == "pm" else 0)
    if hours > 24 or int(minute) > 59:
        raise ValueError
    clock = timedelta(hours=hours, minutes=int(minute), seconds=float((second or "0").replace(",", ".")))
    if not zone_hours:
        return clock
    return clock - timedelta(hours=int(zone_hours), minutes=int(zone_hours[0] + (zone_minutes or "0")))


@functools.lru_cache(maxsize=2**16)
def _date(text: str, convention: str | None) -> datetime:
    text = WEEKDAY.sub("", text)
    if match := YEAR_FIRST.fullmatch(text):
        year, month, day = match.groups()
    elif convention and (match := YEAR_LAST.fullmatch(text)):
        day, mark, month, year = match.groups()
        # Wherever dates are written with dots, the day comes first.
        if day in MONTHS or (convention == "month-first" and month not in MONTHS and "." not in mark):
            day, month = month, day
    else:
        raise ValueError
    return datetime(int(year), MONTHS.get(month) or int(month), int(day), tzinfo=UTC)
