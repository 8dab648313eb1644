"""References to the user's files, functions and pretrained models, and how they move between machines."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import Annotated

from pydantic import AfterValidator

Move = Callable[[Path], Path]


def checked_factory(reference: str) -> str:
    source, _, function = reference.rpartition(":")
    is_module = all(part.isidentifier() for part in source.split("."))
    if not function.isidentifier() or not (source.endswith(".py") or is_module):
        raise ValueError(
            f"{reference!r} does not name a function. Write file.py:function or module:function."
        )
    return reference


def absolute(path: Path, base: Path) -> Path:
    return Path(os.path.abspath(base / os.path.expanduser(path)))


def moved_factory(reference: str | None, move: Move) -> str | None:
    source, _, function = (reference or "").rpartition(":")
    return f"{move(Path(source))}:{function}" if source.endswith(".py") else reference


def is_folder(pretrained: str) -> bool:
    """Whether it names a folder, and not a model on the hub."""
    return pretrained.startswith(("/", ".", "~"))


def moved_pretrained(name: str, move: Move) -> str:
    return os.path.join(".", move(Path(name))) if is_folder(name) else name


def factory_title(reference: str) -> str:
    return reference.replace("\\", "/").rpartition("/")[2]


def pretrained_title(name: str) -> str:
    return f"hf/{Path(name).name if is_folder(name) else name}"


Factory = Annotated[str, AfterValidator(checked_factory)]
