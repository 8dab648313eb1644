"""Keep a fit's charges and answers in its ledger."""

import json
from dataclasses import asdict
from pathlib import Path
from typing import Any

from trainables.accounting.releases import Release
from tuner.storage import ledger, owner_only
from tuner.storage.history import History

_LATEST = "latest-answer.json"


class Book:
    """An answer is saved whole before the ledger gets it, since half a line there could have been read.

    So a release that has no answer in either place was seen by nobody, and can be taken again for free.
    """

    def __init__(self, folder: Path, history: History, writer: ledger.Writer) -> None:
        self._folder, self.history, self._writer = folder, history, writer
        if saved := owner_only.read(folder, _LATEST):
            event = json.loads(saved)
            if event["release"] < len(self.releases) and self.releases[event["release"]].answer is None:
                self.record(event)

    @property
    def releases(self) -> list[Release]:
        return self.history.releases

    @property
    def void(self) -> int:
        return self.history.void

    def charge(self, release: Release) -> None:
        given = {key: value for key, value in asdict(release).items() if value is not None}
        self.record({"event": "charge", "release": len(self.releases), **given})

    def answer(self, number: int, answer: Any) -> None:
        event = {"event": "answer", "release": number, "answer": answer}
        owner_only.write(self._folder, _LATEST, json.dumps(event).encode())
        self.record(event)

    def record(self, event: ledger.Event) -> None:
        # Through JSON, so that a fit sees the same values now as when it resumes.
        self.history.apply(json.loads(json.dumps(self._writer.append(event))))
