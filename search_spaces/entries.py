"""Parse one entry of a search space: a value, a list of choices, or a range {low, high, log}."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from pydantic import TypeAdapter, ValidationError

from search_spaces.document import describe
from trainables.errors import did_you_mean

_RANGE_KEYS = ("low", "high", "log", "steps")
MAX_STEPS = 1000


@dataclass(frozen=True)
class Choice:
    values: tuple[Any, ...]

    def written(self) -> Any:
        single = len(self.values) == 1 and not isinstance(self.values[0], list | dict)
        return self.values[0] if single else list(self.values)


@dataclass(frozen=True)
class Range:
    """Whole numbers if both ends are of type int."""

    low: float
    high: float
    log: bool = False

    @property
    def whole(self) -> bool:
        return isinstance(self.low, int) and isinstance(self.high, int)

    def at(self, share: float) -> float:
        """The value this far along the range, from 0 to 1."""
        if self.log:
            return self.clipped(math.exp(math.log(self.low) + share * math.log(self.high / self.low)))
        return self.clipped(self.low + share * (self.high - self.low))

    def share(self, value: float) -> float:
        if self.log:
            return math.log(value / self.low) / math.log(self.high / self.low)
        return (value - self.low) / (self.high - self.low)

    def clipped(self, value: float) -> float:
        """The nearest value in the range that reads well in a config: whole, or of four digits."""
        return min(max(round(value) if self.whole else float(f"{value:.4g}"), self.low), self.high)

    def written(self) -> Any:
        return {"low": self.low, "high": self.high, "log": self.log}


Entry = Choice | Range


def ends(options: Entry) -> tuple[float, float]:
    """The least and the greatest value."""
    if isinstance(options, Range):
        return options.low, options.high
    return min(options.values), max(options.values)


def entry(written: Any, kind: Any) -> Entry:
    """Read an entry whose values must be of type `kind`. Raises ValueError with a sentence."""
    if isinstance(written, Choice | Range):
        return written
    adapter = TypeAdapter(kind)

    def checked(value: Any) -> Any:
        try:
            return adapter.validate_python(value)
        except ValidationError as error:
            raise ValueError(describe(error.errors()[0])) from None

    if isinstance(written, dict):
        return _range(written, checked)
    values = [checked(value) for value in (written if isinstance(written, list | tuple) else [written])]
    if not values:
        raise ValueError("the list is empty. Give at least one value, or remove the key.")
    # A dict keeps the order; repr lets it hold values that are lists.
    return Choice(tuple({repr(value): value for value in values}.values()))


def _range(written: dict[str, Any], checked: Callable[[Any], Any]) -> Entry:
    for key in written:
        if key not in _RANGE_KEYS:
            raise ValueError(f"{key} is not a key of a range. {did_you_mean(str(key), _RANGE_KEYS)}")
    if "low" not in written or "high" not in written:
        raise ValueError("a range needs both ends, as in {low: 0.1, high: 1}.")
    low, high = (_number(checked(written[end])) for end in ("low", "high"))
    try:
        log = TypeAdapter(bool).validate_python(written.get("log", False))
    except ValidationError:
        raise ValueError(f"log is true or false, not {written['log']!r}.") from None
    if low > high:
        raise ValueError(f"low {low:g} is above high {high:g}. Swap them.")
    if log and low <= 0:
        raise ValueError("a log range must start above 0. Raise low, or remove log.")
    if low == high:
        return Choice((low,))
    span = Range(low, high, log) if type(low) is type(high) else Range(float(low), float(high), log)
    if "steps" not in written:
        return span
    steps = _number(written["steps"])
    if not isinstance(steps, int) or not 2 <= steps <= MAX_STEPS:
        raise ValueError(f"steps must be a whole number from 2 to {MAX_STEPS}, not {steps}.")
    return Choice(tuple(dict.fromkeys(span.at(step / (steps - 1)) for step in range(steps))))


def _number(value: Any) -> int | float:
    if isinstance(value, int | float) and not isinstance(value, bool):
        return value
    try:
        number = int(value) if str(value).strip().isdigit() else float(str(value))
    except ValueError:
        number = math.nan
    if not math.isfinite(number):
        raise ValueError(f"a range takes numbers, not {value!r}. For anything else, write a list.")
    return number
