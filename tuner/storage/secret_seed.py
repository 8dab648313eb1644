"""The seed of a sweep that was given none. Whoever reads it can replay the sweep with and without a row."""

import secrets
from pathlib import Path

from trainables.errors import UserError
from tuner.storage import owner_only

FILE = Path(owner_only.FOLDER, "seed")
_BYTES = 32


def draw() -> str:
    return secrets.token_hex(_BYTES)


def kept_in(folder: Path) -> str:
    """The folder's seed, which is drawn if it has none. Hold the folder's lock."""
    path = folder / FILE
    owner_only.make(folder)
    if not path.exists():
        owner_only.write(folder, FILE.name, f"{draw()}\n".encode())
    path.chmod(0o600)
    seed = path.read_text(encoding="ascii", errors="replace").strip()
    if len(seed) != 2 * _BYTES or set(seed) - set("0123456789abcdef"):
        raise UserError(f"{path} is damaged. Restore it, or delete it to go on with a new seed.")
    return seed
