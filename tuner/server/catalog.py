"""The sweeps under a folder, kept open so that a refresh reads only what is new."""

import os
import secrets
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import count
from pathlib import Path, PurePosixPath

from dashboards.fit_view import FitView
from dashboards.view import View
from trainables.errors import UserError
from tuner.reports.fit_page import fit_view
from tuner.reports.pages import view_of
from tuner.results.records import Records
from tuner.storage import ledger, manifest, owner_only

_DEEPEST = 6  # levels of folders to look for sweeps in
# A version from before the server was restarted must match none after.
_RUN, _CHANGES = secrets.token_hex(4), count()


class NotFound(UserError):
    """What was asked for is not there, or is not ours to serve."""


class Unreadable(UserError):
    """A sweep's files are damaged, or closed to us."""


class Watched:
    """One open sweep, refreshed at each request. Its lock is for this server's threads, not the driver."""

    def __init__(self, folder: Path) -> None:
        self._folder, self._lock = folder, threading.Lock()
        self._records: Records | None = None
        self._first_line = b""
        self._seen: object = None
        self._version = ""
        self._view: View | None = None

    @contextmanager
    def current(self) -> Iterator[Records]:
        with self._lock:
            try:
                records = self._caught_up()
            except (UserError, OSError) as error:
                # A reader that met a damaged event has passed it, so the next try starts afresh.
                self._records = None
                raise Unreadable(str(error)) from None
            yield records

    def version(self) -> str:
        with self.current():
            return self._version

    def snapshot(self) -> tuple[str, View]:
        with self.current() as records:
            self._view = self._view or view_of(records)
            return self._version, self._view

    def fit_snapshot(self) -> tuple[str, FitView]:
        with self.current() as records:
            if not records.budgeted:
                raise NotFound("This folder holds a sweep, and not a fit. Load the page again.")
            return self._version, fit_view(records)

    def _caught_up(self) -> Records:
        first_line, size = self._ledger_now()
        # A sweep that is deleted and run again has a new ledger, whose first line has another time in it.
        if self._records is None or first_line != self._first_line or size < self._records.reader.offset:
            self._records, self._first_line, self._seen = Records(self._folder), first_line, None
        else:
            self._records.refresh()
        records = self._records
        seen = (records.reader.offset, records.manifest, records.state)
        if seen != self._seen:
            self._seen, self._version, self._view = seen, f"{_RUN}.{next(_CHANGES)}", None
        return records

    def _ledger_now(self) -> tuple[bytes, int]:
        try:
            with (self._folder / ledger.FILE).open("rb") as file:
                return file.readline(200), os.fstat(file.fileno()).st_size
        except FileNotFoundError:
            return b"", 0


class Catalog:
    """A sweep's id is its folder's path from the root, or "." for the root itself."""

    def __init__(self, root: Path) -> None:
        if not root.is_dir():
            raise UserError(f"{root} is not a folder. Give the folder that holds your sweeps, such as runs.")
        self.root = root.resolve()
        self._watched: dict[str, Watched] = {}

    def ids(self) -> list[str]:
        found = []
        for parent, folders, files in os.walk(self.root):
            path = Path(parent).relative_to(self.root)
            if manifest.FILE in files and self._serves(path.as_posix()):
                found.append(path.as_posix())
            deeper = len(path.parts) < _DEEPEST
            folders[:] = [name for name in folders if deeper and not name.startswith(".")]
        for gone in set(self._watched) - set(found):
            self._watched.pop(gone, None)
        return sorted(found)

    def __getitem__(self, name: str) -> Watched:
        if not self._serves(name):
            raise NotFound(f"There is no sweep {name!r} here. The list of sweeps has the ids.")
        return self._watched.setdefault(name, Watched(self.root / name))

    def _serves(self, name: str) -> bool:
        """Checked at each request. No link is followed out of the root, or into owner-only/."""
        path = PurePosixPath(name)
        hidden = any(part.startswith(".") for part in path.parts)
        if hidden or path.is_absolute() or path.as_posix() != name or not name.isprintable():
            return False
        stored, events = self.root / name / manifest.FILE, self.root / name / ledger.FILE
        try:
            inside = all(self._is_public(file.resolve()) for file in (stored, events))
            return inside and stored.is_file() and (events.is_file() or not events.exists())
        except (OSError, RuntimeError):  # a name too long, or a loop of links
            return False

    def _is_public(self, file: Path) -> bool:
        return file.is_relative_to(self.root) and owner_only.FOLDER not in file.relative_to(self.root).parts
