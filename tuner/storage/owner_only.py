"""The part of a folder that ε does not cover, and that only its owner can read."""

import os
from pathlib import Path

FOLDER = "owner-only"


def make(folder: Path) -> Path:
    private = folder / FOLDER
    private.mkdir(mode=0o700, exist_ok=True)
    private.chmod(0o700)  # a copy of the folder may have lost its permissions
    return private


def write(folder: Path, name: str, content: bytes) -> None:
    """Replace a file there at once."""
    path = make(folder) / name
    partial = path.with_suffix(".partial")
    with open(partial, "wb", opener=lambda name, flags: os.open(name, flags, 0o600)) as file:
        file.write(content)
        file.flush()
        os.fsync(file.fileno())
    partial.replace(path)


def read(folder: Path, name: str) -> bytes | None:
    path = folder / FOLDER / name
    return path.read_bytes() if path.is_file() else None
