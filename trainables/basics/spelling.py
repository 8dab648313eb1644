"""Normalise text, so that different spellings of a label, category or column name match."""

import math
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence

INVISIBLE = dict.fromkeys(map(ord, "\u200b\u200e\u200f\u2060\ufeff\xad"))
# Three zeros could follow a thousands separator.
WHOLE_NUMBER = re.compile(r"([+-]?\d+)[.,](?:0{1,2}|0{4,})")
MISSING = frozenset({"", "?", "na", "n/a", "#n/a", "<na>", "nan", "nat", "null", "\\n"})
# These can be real categories, as in a severity of None, but they are never numbers or dates.
NO_VALUE = MISSING | {"none", "nil", "missing", "n.a.", ".", "-", "--", "–", "—"}


def tidy(text: str) -> str:
    """Without stray spaces, enclosing quotes, or the .0 that a whole number gains in a column of floats."""
    text = " ".join(unicodedata.normalize("NFC", text).translate(INVISIBLE).split())
    if len(text) > 1 and text[0] == text[-1] == '"':
        text = text[1:-1].strip()
    return whole[1] if (whole := WHOLE_NUMBER.fullmatch(text)) else text


def fold(text: str) -> str:
    """The form in which texts are compared: tidied, and without letter case or leading zeros."""
    text = unicodedata.normalize("NFKC", tidy(text)).casefold().replace("’", "'")
    # Spreadsheets and pandas drop the leading zeros of a code.
    return (text.lstrip("0") or "0") if text.isdecimal() else text


def listed(names: Iterable[str], most: int = 5) -> str:
    names = list(names)
    rest = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(repr(shortened(name)) for name in names[:most]) + rest


def shortened(text: str) -> str:
    return text if len(text) <= 60 else text[:59] + "…"


class Vocabulary:
    """Finds a name's position in any letter case, unless letter case is all that tells two names apart."""

    def __init__(self, names: Sequence[str]) -> None:
        uses = Counter(map(fold, names))
        self._exact = {tidy(name): index for index, name in enumerate(names)}
        self._folded = {fold(name): index for index, name in enumerate(names) if uses[fold(name)] == 1}

    def find(self, text: str, default: int = -1) -> int:
        return self._exact.get(tidy(text), self._folded.get(fold(text), default))


def spellings(counts: Mapping[str, int]) -> dict[str, Counter[str]]:
    """For each folded text, how often each of its spellings occurs."""
    groups: dict[str, Counter[str]] = {}
    for text, count in sorted(counts.items()):
        groups.setdefault(fold(text), Counter())[tidy(text)] += count
    return groups


def in_order(names: Iterable[str]) -> tuple[str, ...]:
    return tuple(sorted(names, key=lambda name: (number_in(name), fold(name))))


def number_in(text: str) -> float:
    """Infinite if the text is no number."""
    try:
        number = float(text.replace(",", "."))
    except ValueError:
        return math.inf
    return number if math.isfinite(number) else math.inf
