"""A private search's folder: a mark that it began, and then the one run that is released.

The ledger has the usual events, so that every reader opens it, but no times and no other run.
"""

import json
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from trainables.errors import UserError
from tuner.results.records import Records
from tuner.storage import ledger, manifest
from tuner.storage.files import write_whole
from tuner.storage.folder import DASHBOARD, MODEL
from tuner.storage.ledger import Event
from tuner.storage.manifest import Manifest

# These change no run.
_FREE_KEYS = ("name", "resources", "speed", "files")
_COSTS_AGAIN = "A new search on the same rows, with another --out, costs its whole ε again."


def refuse_if_private(folder: Path) -> None:
    """For other searches, which would otherwise take over a folder with no results."""
    if (folder / manifest.FILE).exists() and Manifest.read(folder).sweep.search == "private":
        raise UserError(f"{folder} holds a private search, which no other may join. Choose another --out.")


def is_done(folder: Path, wanted: Manifest) -> bool:
    """Whether the folder holds this search's model already. Refuses a folder that holds anything else."""
    if not (folder / manifest.FILE).exists():
        if (folder / MODEL).exists():
            raise UserError(f"{folder / MODEL} would be overwritten. Choose another --out.")
        return False
    records = Records(folder)
    if records.manifest.sweep.search != "private":
        raise UserError(f"{folder} holds a sweep that is not a private search. Choose another --out.")
    if not records.history.trials:
        raise UserError(
            f"The private search in {folder} ended without a result, and cannot resume: its runs were never "
            f"saved. {again_text(spent=records.history.stopped == 'no_model' or (folder / MODEL).exists())}"
        )
    before, after = records.manifest.sweep.written(), wanted.sweep.written()
    if changed := [k for k in before | after if k not in _FREE_KEYS and before.get(k) != after.get(k)]:
        raise UserError(
            f"The private search in {folder} has spent its budget, and cannot be extended or changed "
            f"({', '.join(changed)}). {_COSTS_AGAIN}"
        )
    return True


def again_text(*, spent: bool) -> str:
    if spent:
        return _COSTS_AGAIN
    return (
        "To start again, choose another --out. If this search ended for a reason that had nothing to do with "
        "its rows or with how long it took, it cost nothing; otherwise count its ε as spent."
    )


def begin(folder: Path, wanted: Manifest) -> None:
    # The fingerprint would confirm a guess at the rows.
    replace(wanted, facts=replace(wanted.facts, fingerprint="")).write(folder)
    _write_ledger(folder, [])


def end(folder: Path, reason: str) -> None:
    """Without a model."""
    _write_ledger(folder, [{"event": "stop", "reason": reason}])


def end_with(folder: Path, params: dict[str, Any], row: dict[str, Any]) -> None:
    events: list[Event] = [
        {"event": "trial", "params": params, "epochs": row["epoch"], "repeat_of": None},
        {"event": "epoch", **row},
        {"event": "end", "status": "complete", "error": None},
    ]
    _write_ledger(
        folder, [*(event | {"trial": 0} for event in events), {"event": "stop", "reason": "trials"}]
    )


@contextmanager
def backdated(folder: Path, began: float) -> Iterator[None]:
    """The gap between two files' times would tell how long the search took, and so how many runs it had."""
    try:
        yield
    finally:
        written = [folder / name for name in (manifest.FILE, ledger.FILE, DASHBOARD, MODEL)]
        for path in (*written, *(folder / MODEL).glob("*"), folder):
            with suppress(OSError):  # not written, or on a file system that keeps its own times
                os.utime(path, (began, began))


def _write_ledger(folder: Path, events: list[Event]) -> None:
    opening: list[Event] = [
        {"event": "format", "version": ledger.FORMAT},
        {"event": "start", "setup_seconds": 0},
    ]
    lines = (json.dumps(event | {"time": 0}, allow_nan=False) + "\n" for event in [*opening, *events])
    write_whole(folder / ledger.FILE, "".join(lines))
