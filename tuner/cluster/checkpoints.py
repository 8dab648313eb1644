"""Choose where a sweep's checkpoints go, and delete each one when its trial ends."""

import re
import secrets
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from trainables.errors import UserError
from trainables.workers.store import S3, store_at
from tuner.cluster.options import ClusterOptions
from tuner.storage.folder import CHECKPOINTS
from tuner.storage.history import History


class Checkpoints:
    """The driver's handle on the checkpoint store. `chosen` is whether the user named the place."""

    def __init__(self, folder: Path, options: ClusterOptions, history: History) -> None:
        """With no place chosen, they go in `folder`."""
        root, self._history = options.checkpoint_root, history
        self.chosen = root is not None
        # Sweeps may share a root. The moment that this one began stays with it wherever its folder goes.
        own = f"{root}/d2p2-{round(history.created * 1000)}"
        self.location = own if root else str(folder.resolve() / CHECKPOINTS)
        self._store = store_at(self.location)

    @staticmethod
    def name(trial: int) -> str:
        return f"trial-{trial}.safetensors"

    def open(self) -> None:
        """Make the place, and drop what a killed driver left of trials that have ended."""
        needed = {self.name(t.number) for t in self._history.trials.values() if t.status == "running"}
        with self._explained():
            self._store.create()
            for name in self._store.names():
                if name not in needed and re.match(r"trial-\d+\.|probe-", name):
                    self._store.delete(name)

    @contextmanager
    def probe(self) -> Iterator[str]:
        """The name of a file that a node must be able to read, and to write beside."""
        name = f"probe-{secrets.token_hex(8)}"
        with self._explained():
            self._store.write(name, b"probe")
        try:
            yield name
        finally:
            with suppress(OSError):
                self._store.delete(name)

    def drop(self, trial: int) -> None:
        with suppress(OSError):  # `remove` has another go
            self._store.delete(self.name(trial))

    def remove(self) -> None:
        with suppress(OSError):
            self._store.remove()

    def lacking(self, cause: str) -> str:
        return f"{cause}, so a trial that is lost starts again. {self.advice}"

    @property
    def advice(self) -> str:
        if self.location.startswith(S3):
            return "Check the bucket, and that every node has its keys in the AWS_* variables."
        return "Give --checkpoints a folder that every node can write to, or an s3:// URI."

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            if not self.chosen:
                raise
            raise UserError(f"Cannot keep checkpoints in {self.location}: {error}. {self.advice}") from None
