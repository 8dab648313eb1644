"""The request file in a job's working folder: written by the client, and read on the head."""

import json
import os
from importlib.metadata import version
from pathlib import Path
from typing import Any

from trainables.errors import UserError

FORMAT = 1
BUNDLE = "cargo.bin"
_FILE = "order.json"


def write_request(folder: Path, **request: Any) -> None:
    (folder / _FILE).write_text(json.dumps({"format": FORMAT, "version": version("d2p2-tune"), **request}))


def read_request(*, same_version: bool) -> dict[str, Any]:
    if not Path(_FILE).is_file():
        raise UserError("This command is for jobs. Use `d2p2 submit` or `d2p2 fetch`.")
    request, ours = json.loads(Path(_FILE).read_bytes()), version("d2p2-tune")
    if request["format"] > FORMAT or (same_version and request["version"] != ours):
        raise UserError(
            f"The cluster has d2p2-tune {ours}, and your machine has {request['version']}. Install the same "
            "version on both."
        )
    return request


def sweep_folder(out: str) -> Path:
    """On the head. Not the job's working folder, which Ray removes."""
    root = Path(os.environ.get("D2P2_RUNS") or "~/d2p2-runs")
    return Path.home() / root.expanduser() / Path(out).expanduser()
