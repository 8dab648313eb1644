"""List and decode the files of a folder of images. A file that is at fault is marked, and raises nothing."""

import hashlib
import os
import unicodedata
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from trainables.basics.cache import cached_array
from trainables.datasets.digest import hash_of
from trainables.datasets.folders import MAX_DEPTH, visible
from trainables.datasets.images import SUFFIXES, natural_shape, read_image
from trainables.errors import UserError
from trainables.purse.quiet import quiet

MOST_FILE_BYTES = 2**28


@dataclass(frozen=True)
class File:
    path: Path
    parts: tuple[str, ...]  # of its path from the root

    @property
    def is_image(self) -> bool:
        """Whether it is named like one, and is in a folder."""
        return len(self.parts) > 1 and self.path.suffix.lower() in SUFFIXES

    @cached_property
    def content(self) -> str | None:
        """A hash of its bytes, or None if it is huge, cannot be opened, or is a pipe or the like."""
        try:
            if not self.path.is_file() or self.path.stat().st_size > MOST_FILE_BYTES:
                return None
            with self.path.open("rb") as file:
                return hashlib.file_digest(file, "sha256").hexdigest()
        except OSError:
            return None


def files_in(root: Path) -> list[File]:
    """In the same order on every machine."""

    def under(entries: list[Path], parts: tuple[str, ...], above: tuple[Path, ...]) -> Iterator[File]:
        for path in entries:
            inner = (*parts, unicodedata.normalize("NFC", path.name))
            if not os.path.isdir(path):
                yield File(path, inner)
                continue
            real = Path(os.path.realpath(path))
            # A link back into the tree would count other people's images again.
            leads_back = any(real.is_relative_to(each) or each.is_relative_to(real) for each in above)
            if len(inner) <= MAX_DEPTH and not (os.path.islink(path) and leads_back):
                yield from under(_entries(path), inner, (*above, real))

    return list(under(visible(root), (), (Path(os.path.realpath(root)),)))


def fingerprint(files: Sequence[File]) -> str:
    """Of the names and bytes of the images that can be opened. A copy of the folder has the same."""
    return hash_of((file.parts, file.content) for file in files if file.is_image and file.content)


def natural_shapes(files: Sequence[File]) -> np.ndarray:
    """Each file's channels, height and width, or zeros if it cannot be read."""
    return _each("shapes", files, np.zeros(3, np.int64), lambda path: np.array(natural_shape(path), np.int64))


def decoded(files: Sequence[File], shape: tuple[int, int, int]) -> np.ndarray:
    """Each file's pixels, or zeros if it cannot be read."""
    return _each("images", files, np.zeros(shape, np.uint8), lambda path: read_image(path, shape))


def _each(
    name: str, files: Sequence[File], blank: np.ndarray, read: Callable[[Path], np.ndarray]
) -> np.ndarray:
    def one(file: File) -> np.ndarray:
        try:
            with quiet():
                return read(file.path) if file.content else blank
        except Exception:  # a damaged file can make a decoder raise anything
            return blank

    if not files:
        return blank[None][:0]
    key = hash_of([blank.shape, *(file.content for file in files)])
    return cached_array(f"{name}-{key}", len(files), lambda: (one(file)[None] for file in files))


def _entries(folder: Path) -> list[Path]:
    try:
        return visible(folder)
    except UserError:
        return []
