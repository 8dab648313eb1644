"""The seed of a sweep that was given none. Whoever reads it can replay the sweep with and without a row."""

import os
import secrets
from pathlib import Path

from trainables.errors import UserError

FILE = Path("owner-only", "seed")
_BYTES = 32


def draw() -> str:
    return secrets.token_hex(_BYTES)


def kept_in(folder: Path) -> str:
    """The folder's seed, which is drawn if it has none. Hold the folder's lock."""
    path = folder / FILE
    path.parent.mkdir(mode=0o700, exist_ok=True)
    path.parent.chmod(0o700)  # a copy of the folder may have lost its permissions
    if not path.exists():
        partial = path.with_suffix(".partial")
        with open(partial, "w", opener=lambda name, flags: os.open(name, flags, 0o600)) as file:
            file.write(draw() + "\n")
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    path.chmod(0o600)
    seed = path.read_text(encoding="ascii", errors="replace").strip()
    if len(seed) != 2 * _BYTES or set(seed) - set("0123456789abcdef"):
        raise UserError(f"{path} is damaged. Restore it, or delete it to go on with a new seed.")
    return seed
