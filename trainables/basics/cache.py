"""Arrays that are made once per machine and then memory-mapped, so that its processes share one copy."""

import os
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import platformdirs
from filelock import FileLock

from trainables.errors import UserError

# Part of every array's path. Raise it when the same key would come to mean other numbers.
FORMAT = 1


def cache_folder() -> Path:
    chosen = os.environ.get("D2P2_CACHE")
    return Path(chosen).expanduser().absolute() if chosen else platformdirs.user_cache_path("d2p2")


@contextmanager
def locked(name: str) -> Iterator[None]:
    """Hold this machine's lock on `name`. The system releases it if the process dies."""
    folder = cache_folder() / "locks"
    with writing():
        folder.mkdir(parents=True, exist_ok=True)
        lock = FileLock(folder / f"{name}.lock")
        lock.acquire()
    try:
        yield
    finally:
        lock.release()


def cached_array(key: str, length: int | None, chunks: Callable[[], Iterable[np.ndarray]]) -> np.ndarray:
    """The array stored under `key`, first written from `chunks()` if it is absent or damaged.

    The chunks are consecutive rows, `length` in all. With no `length`, there is a single chunk.
    """
    path = cache_folder() / f"arrays-v{FORMAT}" / f"{key}.npy"
    if (array := _open(path)) is not None:
        return array
    with locked(key):
        if _open(path) is None:
            _write(path, length, chunks())
    return np.load(path, mmap_mode="c")


def _open(path: Path) -> np.ndarray | None:
    try:
        # Copy-on-write, because torch will not wrap read-only memory.
        return np.load(path, mmap_mode="c")
    except (OSError, ValueError, EOFError):
        return None


def _write(path: Path, length: int | None, chunks: Iterable[np.ndarray]) -> None:
    partial = path.with_suffix(".partial")
    with writing():
        # Decoded images and features are as private as the rows that they come from.
        path.parent.mkdir(mode=0o700, exist_ok=True)
        file = partial.open("wb")
    try:
        with file:
            for index, chunk in enumerate(chunks):
                with writing():
                    if index == 0:
                        shape = (len(chunk) if length is None else length, *chunk.shape[1:])
                        header = {"descr": chunk.dtype.str, "fortran_order": False, "shape": shape}
                        np.lib.format.write_array_header_1_0(file, header)
                    file.write(np.ascontiguousarray(chunk).data)
                    file.flush()
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


@contextmanager
def writing() -> Iterator[None]:
    """Turn a failure to write to the cache into a `UserError`."""
    try:
        yield
    except OSError as error:
        raise UserError(
            f"Cannot write to the cache folder {cache_folder()}: {error.strerror}. "
            "Set D2P2_CACHE to a writable folder with free space."
        ) from error
