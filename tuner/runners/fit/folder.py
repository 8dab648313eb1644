"""Open a fit's folder. What has been spent there stays spent, whatever changes."""

import json
import shutil
from dataclasses import replace
from pathlib import Path
from typing import Any

from search_spaces.sweep_file import SweepFile
from trainables.config.dataset import PIECES
from trainables.config.references import pretrained_title
from trainables.errors import UserError
from tuner.results.records import Records
from tuner.storage import ledger, manifest, owner_only
from tuner.storage.folder import MODEL
from tuner.storage.manifest import Manifest

_FINGERPRINTS = "fingerprints.json"
_FREE_KEYS = ("name", "resources", "speed", "files")  # these change no release
_SPLIT_KEYS = ("split_key", "split_rows", "min_count")  # a fit has no use for these
_COSTS_AGAIN = "Another fit on the same rows, with another --out, costs its whole ε again: see `d2p2 spent`."


def refuse_if_fit(folder: Path) -> None:
    """For other searches, which would otherwise take over a folder with no results."""
    if (folder / manifest.FILE).is_file() and Manifest.read(folder).sweep.search == "budgeted":
        raise UserError(f"{folder} holds a fit, which no other search may join. Choose another --out.")


def is_done(folder: Path, sweep: SweepFile, fingerprints: list[str | None]) -> bool:
    """Whether the folder holds this fit's model already. Refuses one in which the fit cannot go on."""
    if not (folder / manifest.FILE).exists():
        if taken := [name for name in (MODEL, owner_only.FOLDER) if (folder / name).exists()]:
            raise UserError(f"{folder / taken[0]} would be overwritten. Choose another --out.")
        return False
    records = Records(folder)
    if not records.budgeted:
        raise UserError(f"{folder} holds a sweep that is not a fit. Choose another --out.")
    if not records.history.releases:
        spent = [folder / MODEL, *(folder / owner_only.FOLDER).glob("*")]
        if left := [path for path in spent if path.exists() and path.name != _FINGERPRINTS]:
            raise UserError(
                f"{folder} has {left[0].name} from a fit, but its {ledger.FILE} shows nothing spent. Restore "
                f"that file. {_COSTS_AGAIN}"
            )
        return False
    changed, stored = _changes(folder, records.manifest.sweep, sweep, fingerprints), _stored(folder)
    if records.history.stopped == "finished":
        if changed:
            raise UserError(
                f"The fit in {folder} has spent its budget, and takes no second one. What differs: "
                f"{', '.join(changed)}. {_COSTS_AGAIN}"
            )
        return True
    if stored is None:
        raise UserError(
            f"{folder} has no {owner_only.FOLDER}/{_FINGERPRINTS}, so it may be a copy of a fit that goes on "
            "elsewhere, and both would spend the same budget. Resume it where it began."
        )
    # Until the first run, all but the terms of the guarantee may change.
    if fixed := [key for key in changed if records.history.trials or key in ("epsilon", "delta", "person")]:
        raise UserError(
            f"The fit in {folder} has spent part of its budget, and these have changed since: "
            f"{', '.join(fixed)}. Undo that to resume it. {_COSTS_AGAIN}"
        )
    return False


def begin(folder: Path, blank: Manifest, fingerprints: list[str | None], began: float) -> Records:
    """Start or resume, after `is_done`. `blank` is the manifest as it is before the survey."""
    known = Records(folder) if (folder / manifest.FILE).exists() else None
    if known is None or not known.history.releases:
        blank.write(folder)
        (folder / ledger.FILE).unlink(missing_ok=True)
        shutil.rmtree(folder / owner_only.FOLDER, ignore_errors=True)
    elif {"dataset", "the data", "task", "features", "pretrained"} & set(
        _changes(folder, known.manifest.sweep, blank.sweep, fingerprints)
    ):
        writer = ledger.Writer(folder, known.reader.offset, lambda: began)
        writer.append({"event": "void"})
        writer.close()
        blank.write(folder)
    else:
        replace(known.manifest, sweep=blank.sweep).write(folder)
    owner_only.write(folder, _FINGERPRINTS, json.dumps(fingerprints).encode())
    return Records(folder)


def _stored(folder: Path) -> list[str | None] | None:
    saved = owner_only.read(folder, _FINGERPRINTS)
    return json.loads(saved) if saved else None


def _changes(folder: Path, old: SweepFile, new: SweepFile, fingerprints: list[str | None]) -> list[str]:
    before, after = _identity(old), _identity(new)
    changed = [key for key in before | after if before.get(key) != after.get(key)]
    sources = zip(
        ("the data", "the model's source file"), _stored(folder) or fingerprints, fingerprints, strict=True
    )
    return changed + [name for name, was, now in sources if was != now]


def _identity(sweep: SweepFile) -> dict[str, Any]:
    """Files may move, since their fingerprints stand for them."""
    written = sweep.relocated(lambda path: Path(path.name)).written()
    written["dataset"] = {key: value for key, value in written["dataset"].items() if key not in _SPLIT_KEYS}
    written["dataset"].setdefault("pieces", PIECES)  # a fit has hats whatever its model
    return {key: value for key, value in written.items() if key not in _FREE_KEYS} | {
        "person": sweep.dataset.person,
        "pretrained": sweep.pretrained and pretrained_title(sweep.pretrained),
    }
