"""Pack the user's files with a sweep, and unpack them on a node that does not have them."""

import hashlib
import io
import os
import shutil
import zipfile
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Self

from trainables.basics.cache import cache_folder, locked, writing
from trainables.config.references import Move

# Ray's job server takes no request above 100 MiB.
MOST_BYTES = 90 * 2**20
_NEVER_SHIPPED = {"__pycache__", ".git"}


@dataclass(frozen=True)
class Bundle:
    """The files and folders that are shipped, with their total size and a hash of their content."""

    roots: tuple[str, ...]  # files and folders, by their absolute paths where the sweep was written
    size: int
    digest: str

    @classmethod
    def of(cls, candidates: Iterable[Path]) -> Self:
        """Those of the candidates that exist and fit, in order. The rest must be on every node already."""
        roots: list[str] = []
        size = 0
        for path in candidates:
            if path.exists() and not _within(path, roots):
                more = _size([str(path)], MOST_BYTES - size)
                if size + more <= MOST_BYTES:
                    roots.append(str(path))
                    size += more
        return cls(tuple(roots), _size(roots, MOST_BYTES), _digest(roots))

    def carries(self, path: Path) -> bool:
        return _within(path, self.roots)

    def archive(self) -> bytes:
        buffer = io.BytesIO()
        with zipfile.ZipFile(
            buffer, "w", zipfile.ZIP_DEFLATED, compresslevel=1, strict_timestamps=False
        ) as archive:
            for path in _entries(self.roots):
                archive.write(path, _archive_name(path))
        return buffer.getvalue()

    def delivered(self, archive: Callable[[], bytes]) -> Move:
        """Where each path is on this machine. The archive is asked for once a machine, if at all."""
        folder = cache_folder() / "shipped" / self.digest
        if not folder.is_dir():
            if self._in_place():
                return lambda path: path
            with locked(self.digest):
                if not folder.is_dir():
                    _unpack(archive(), folder)
        return lambda path: folder / _archive_name(path) if self.carries(path) else path

    def _in_place(self) -> bool:
        try:
            return _size(self.roots, self.size) == self.size and _digest(self.roots) == self.digest
        except OSError:
            return False


def _unpack(archive: bytes, folder: Path) -> None:
    partial = folder.with_suffix(".partial")
    shutil.rmtree(partial, ignore_errors=True)
    with writing():
        folder.parent.mkdir(mode=0o700, exist_ok=True)
        partial.mkdir()
        zipfile.ZipFile(io.BytesIO(archive)).extractall(partial)
        partial.rename(folder)


def _entries(roots: Iterable[str]) -> Iterator[Path]:
    """Every file and folder, once, in a fixed order."""
    seen: set[Path] = set()
    for root in roots:
        for path in _walk(Path(root)):
            if path not in seen:
                seen.add(path)
                yield path


def _walk(root: Path) -> Iterator[Path]:
    yield root
    for parent, folders, files in os.walk(root, followlinks=True):
        folders[:] = sorted(set(folders) - _NEVER_SHIPPED)
        paths = (Path(parent, name) for name in (*folders, *sorted(files)))
        yield from (path for path in paths if path.is_dir() or path.is_file())


def _size(roots: Iterable[str], most: int) -> int:
    """Counts no further than just past `most`, since a folder may hold millions of files."""
    total = 0
    for path in _entries(roots):
        total += 0 if path.is_dir() else path.stat().st_size
        if total > most:
            break
    return total


def _digest(roots: Iterable[str]) -> str:
    digest = hashlib.sha256()
    for path in _entries(roots):
        digest.update(bytes(path) + hashlib.sha256(b"" if path.is_dir() else path.read_bytes()).digest())
    return digest.hexdigest()[:32]


def _within(path: Path, roots: Iterable[str]) -> bool:
    return any(path.is_relative_to(root) for root in roots)


def _archive_name(path: Path) -> str:
    return path.relative_to(path.anchor).as_posix()
