"""Opening a sweep folder for writing: one driver at a time, and only results that can be compared."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from trainables.config.references import factory_title
from trainables.errors import UserError
from tuner.storage import ledger, manifest
from tuner.storage.manifest import Manifest

CHECKPOINTS = "checkpoints"
DASHBOARD = "dashboard.html"
MODEL = "model"  # only a private search saves one
_LOCK = ".lock"


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """The operating system holds the lock, so it ends with the driver, however the driver ends."""
    if folder.exists() and not folder.is_dir():
        raise UserError(f"{folder} is a file. Give a folder to --out.")
    if not (folder / manifest.FILE).exists() and any(
        (folder / name).exists() for name in (ledger.FILE, CHECKPOINTS, DASHBOARD)
    ):
        raise UserError(
            f"{folder} holds files that a sweep would overwrite, but no {manifest.FILE}. Choose another "
            "--out."
        )
    folder.mkdir(parents=True, exist_ok=True)
    lock = FileLock(folder / _LOCK, blocking=False)
    try:
        lock.acquire()
    except Timeout:
        raise UserError(
            f"Another d2p2 is running the sweep in {folder}. Wait for it, or choose another --out."
        ) from None
    try:
        yield
    finally:
        lock.release()


def continued(folder: Path, new: Manifest) -> Manifest:
    """The manifest to carry on with, if `new` can extend the sweep that the folder holds."""
    old = Manifest.read(folder)
    before, after = _identity(old), _identity(new)
    changes = [
        f"  {key}: was {before.get(key)}, is now {after.get(key)}"
        for key in {**before, **after}
        if before.get(key) != after.get(key)
    ]
    if old.facts.fingerprint != new.facts.fingerprint:
        changes.append("  the data: its rows, their split or their encoding")
    if old.facts.model_fingerprint != new.facts.model_fingerprint:
        changes.append("  the model's source file")
    if changes:
        raise UserError(
            f"{folder} holds a different sweep, and the results could not be compared. What changed:\n"
            + "\n".join(changes)
            + f"\nUndo that, or choose another --out. `--set warm_start={folder}` keeps what was learnt."
        )
    # The stored space stands, in case another version has other defaults.
    return replace(new, space=old.space)


def _identity(of: Manifest) -> dict[str, Any]:
    written = of.sweep.written()
    keys = ("features", "metric", "epochs", "delta", "epsilon", "search", "seed", "rehearse")
    identity = {key: written.get(key) for key in (*keys, "class_weights", "threshold")}
    identity |= {key: factory_title(written.get(key, "")) for key in ("loss", "scorer")} | {
        "task": of.sweep.kind
    }
    # The earlier folder may have moved, or be gone: what it taught is in the ledger.
    identity["warm_start"] = of.sweep.warm_start and of.sweep.warm_start.name
    model = {
        key: value for key, value in written.get("model", {}).items() if key not in ("name", "factory", "hf")
    }
    identity |= {"model": of.facts.model, "model's options": model}
    identity |= {"training rows": of.facts.n, "parameters": of.facts.d}
    return identity | {f"space.{name}": entry.written() for name, entry in of.sweep.space.given().items()}
