"""Cells with both digits and letters: a number with its unit, as in 71.5 kg, or a code, as in K17."""

import re
from collections import Counter
from collections.abc import Sequence

import numpy as np

from trainables.basics.spelling import tidy

_MEASURE = re.compile(r"[-+−]?\d[\d.,' ]*?\s*((?:°|[^\W\d_²³])(?:[^\W\d_]|[/.·²³°]){0,9}[23]?)")
_CODE = re.compile(r"(?=.*\d)(?=.*[^\W\d_])[\w ./-]{2,24}")
SHARE_WITH_UNIT = 0.9  # of a column's values must have the one unit
SHARE_OF_CODES = 0.03  # Fewer than this among numbers are more likely slips.


def unit_of(text: str) -> str:
    """In lower case, or "" if the text is no number with a unit."""
    return found[1].lower() if (found := _MEASURE.fullmatch(tidy(text))) else ""


def kind_of(text: str) -> str:
    """Of a cell that is no number: "measure", "code" or "text"."""
    return "measure" if unit_of(text) else "code" if _CODE.fullmatch(tidy(text)) else "text"


def shared_unit(texts: Sequence[str], codes: np.ndarray) -> str | None:
    """The unit of nearly all the rows, if no row has another. Row i has `texts[codes[i]]`."""
    units = Counter(np.array(list(map(unit_of, texts)), dtype=object)[codes].tolist())
    units.pop("", None)
    return next(iter(units)) if len(units) == 1 and units.total() >= SHARE_WITH_UNIT * len(codes) else None
