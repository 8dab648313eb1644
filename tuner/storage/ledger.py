"""The sweep's truth: events as JSON lines, appended by the driver alone and read by anyone."""

import json
import os
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

from pydantic_core import from_json

from trainables.errors import UserError

FORMAT = 1
FILE = "ledger.jsonl"
_BLOCK = 2**17

Event = dict[str, Any]


def check_format(version: Any, path: Path, newest: int = FORMAT) -> None:
    if not isinstance(version, int) or version > newest:
        raise UserError(f"{path} is in format {version}, and this version reads {newest}. Upgrade d2p2-tune.")


class Reader:
    """Each call to `read` yields the events added since the last. It takes no lock."""

    def __init__(self, folder: Path) -> None:
        self._path = folder / FILE
        self.offset = 0
        self._lines = 0

    def read(self) -> Iterator[Event]:
        with suppress(FileNotFoundError), self._path.open("rb") as file:
            file.seek(self.offset)
            # A block at a time, so that a long ledger's events are never all in memory.
            while block := file.read(_BLOCK) + file.readline():
                # A last line with no newline is being written, or was torn by a crash.
                yield from self._events(block[: block.rfind(b"\n") + 1])
                if not block.endswith(b"\n"):
                    break

    def _events(self, new: bytes) -> list[Event]:
        try:
            # One call shares the keys' memory, and pydantic's parser is three times as fast as json's.
            events = from_json(b"[%b]" % new[:-1].replace(b"\n", b","), cache_strings="keys")
            kinds = [event["event"] for event in events]
        except (ValueError, TypeError, KeyError):
            lines = new.split(b"\n")
            events = [self._parse(line, self._lines + i) for i, line in enumerate(lines, 1) if line.strip()]
            kinds = [event["event"] for event in events]
        if kinds[:1] == ["format"]:
            check_format(events[0].get("version"), self._path)
        self.offset += len(new)
        self._lines += new.count(b"\n")
        return events

    def _parse(self, line: bytes, number: int) -> Event:
        try:
            event = json.loads(line)
        except ValueError:
            event = None
        if not isinstance(event, dict) or "event" not in event:
            raise UserError(f"{self._path}, line {number} is damaged. Restore the file, or delete that line.")
        return event


class Writer:
    """Appends after the `length` bytes that a reader found whole. Hold the folder's lock."""

    def __init__(self, folder: Path, length: int, clock: Callable[[], float] = time.time) -> None:
        self._clock = clock
        self._file = (folder / FILE).open("ab", buffering=0)
        self._file.truncate(length)
        if length == 0:
            self.append({"event": "format", "version": FORMAT})

    def append(self, event: Event) -> Event:
        event = {**event, "time": round(self._clock(), 3)}
        line = json.dumps(event, allow_nan=False, separators=(",", ":")).encode() + b"\n"
        whole = self._file.seek(0, os.SEEK_END)
        try:
            while line:
                line = line[self._file.write(line) :]
        except OSError:
            self._file.truncate(whole)  # or a later event would land after half of this one
            raise
        if event["event"] not in ("epoch", "rejected"):
            os.fsync(self._file.fileno())
        return event

    def close(self) -> None:
        self._file.close()
