"""Check that a data file exists, can be read, and is not too large."""

import os
import unicodedata
from pathlib import Path

from trainables.errors import UserError, did_you_mean

MOST_BYTES = 16 * 2**30


def existing(path: Path) -> Path:
    """The path as this disk spells it: macOS stores é as two characters, and editors write one."""
    path = Path(os.path.expanduser(path))
    for form in (str(path), *(unicodedata.normalize(form, str(path)) for form in ("NFC", "NFD"))):
        if os.path.exists(form):
            if not os.access(form, os.R_OK):
                raise UserError(f"Cannot read {path}: permission denied. Make it readable.")
            return Path(form)
    nearby = os.listdir(path.parent) if os.access(path.parent, os.R_OK) and path.parent.is_dir() else []
    hint = did_you_mean(path.name, nearby, otherwise="A path in a sweep file is relative to that file.")
    raise UserError(f"There is no file or folder {path}. {hint}")


def check_size(title: str, size: int) -> None:
    if size > MOST_BYTES:
        raise UserError(
            f"{title} holds more than the limit of {MOST_BYTES / 2**30:g} GiB. Use a part of it, or a "
            "dataset factory that reads rows on demand."
        )
