"""Compile conv.c on first use, for this processor, and keep the library in the user's cache."""

import ctypes
import functools
import hashlib
import logging
import os
import platform
import shlex
import subprocess
import tempfile
from pathlib import Path

from trainables.basics.cache import cache_folder

log = logging.getLogger(__name__)

SOURCE = Path(__file__).with_name("conv.c")
# No -ffast-math: NaN and infinity must reach the norm.
FLAGS = ("-O3", "-ffp-contract=fast", "-shared", "-fPIC")
OPTIONAL_FLAGS = (("-march=native", "-fopenmp"), ("-march=native",), ())


@functools.cache
def library() -> ctypes.CDLL | None:
    """The compiled kernel, or None where it cannot be had."""
    compiler = shlex.split(os.environ.get("CC") or "cc")
    try:
        return _load(compiler, cache_folder() / "kernels")
    except (OSError, RuntimeError) as error:
        log.info("Per-row convolutions will use torch, which is slower than the C kernel: %s", error)
        return None


def _load(compiler: list[str], folder: Path) -> ctypes.CDLL:
    # Nodes with different processors may share a home folder.
    recipe = repr((SOURCE.read_bytes(), compiler, FLAGS, OPTIONAL_FLAGS, _processor()))
    path = folder / f"conv-{hashlib.sha256(recipe.encode()).hexdigest()[:16]}.so"
    try:
        return ctypes.CDLL(str(path))
    except OSError:
        pass
    try:
        folder.mkdir(parents=True, exist_ok=True)
        scratch = tempfile.TemporaryDirectory(dir=folder)
    except OSError:
        with tempfile.TemporaryDirectory() as elsewhere:
            return ctypes.CDLL(str(_build(compiler, Path(elsewhere) / path.name)))
    with scratch:
        # Trials start together, so the file must appear whole or not at all.
        _build(compiler, Path(scratch.name) / path.name).replace(path)
    return ctypes.CDLL(str(path))


def _build(compiler: list[str], target: Path) -> Path:
    for optional in OPTIONAL_FLAGS:
        command = [*compiler, *FLAGS, *optional, str(SOURCE), "-o", str(target)]
        result = subprocess.run(command, capture_output=True, text=True, errors="replace")
        if result.returncode == 0:
            return target
    raise RuntimeError(f"{shlex.join(command)} failed: {result.stderr.strip()}")


def _processor() -> tuple[str, ...]:
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    features = next((line for line in lines if line.startswith(("flags", "Features"))), platform.node())
    return platform.machine(), *platform.libc_ver(), features
