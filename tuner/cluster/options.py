"""The options for where a sweep runs. None can change a result, so none is in the sweep file."""

import os
import re
import shlex
from dataclasses import dataclass
from pathlib import Path

from trainables.config.references import Move
from trainables.errors import UserError
from trainables.workers.bundle import Bundle
from trainables.workers.store import S3

# Trials to ask an autoscaler for, when the user gives no number.
AUTOSCALED_TRIALS = 16
# How the line starts that a driver prints once its nodes have passed their checks. `submit` waits for it.
READY = "Room for"


@dataclass(frozen=True)
class ClusterOptions:
    address: str | None = None
    checkpoints: str | None = None
    parallel: int | None = None
    autoscale: bool = False
    # For a submitted sweep: the files that came with it, and their archive on this machine.
    shipment: tuple[Bundle, Path] | None = None

    def __post_init__(self) -> None:
        where = self._checkpoints or ""
        if "://" in where and not re.fullmatch(f"{S3}[a-z0-9][a-z0-9._-]+(/[^?#]*)?", where):
            raise UserError(f"--checkpoints takes a folder or s3://BUCKET/PREFIX, not {where}.")
        if self.parallel is not None and self.parallel < 1:
            raise UserError(
                f"parallel is the most trials to run at once, so not {self.parallel}. Use 1 or more."
            )

    @property
    def checkpoint_root(self) -> str | None:
        where = self._checkpoints
        if not where:
            return None
        return where.rstrip("/") if where.startswith(S3) else os.path.abspath(os.path.expanduser(where))

    @property
    def _checkpoints(self) -> str | None:
        return self.checkpoints or os.environ.get("D2P2_CHECKPOINTS") or None

    def delivery(self) -> Move:
        """Where the paths of the sweep are on the driver's machine."""
        if self.shipment is None:
            return lambda path: path
        bundle, archive = self.shipment
        return bundle.delivered(archive.read_bytes)

    def resume_hint(self, folder: Path) -> str:
        if self.shipment:
            return "submit the sweep again"
        words = ["d2p2", "run", "--out", str(folder)]
        if self.autoscale:
            words.append("--autoscale")
        for flag in ("address", "checkpoints", "parallel"):
            if value := getattr(self, flag):
                words += [f"--{flag}", str(value)]
        return shlex.join(words)
