"""Save and restore a run as safetensors bytes. ε does not cover a checkpoint, which holds `train_loss`."""

import json
import zlib

import torch
from safetensors import SafetensorError
from safetensors.torch import load, save

from trainables.errors import UserError
from trainables.purse.run import PaidRun
from trainables.training.run import Run

FORMAT = "1"


def checkpoint_of(run: Run | PaidRun, owner: str = "") -> bytes:
    """`owner` names the trial, so that no other takes the checkpoint for its own."""
    state, rows = run.trainer.state_dict(), json.dumps(run.rows)
    return save(state, {"format": FORMAT, "rows": rows, "owner": owner, "crc": _checksum(state, rows)})


def restore(run: Run | PaidRun, checkpoint: bytes, owner: str = "") -> None:
    try:
        state = load(checkpoint)
    except SafetensorError as error:
        raise UserError(f"The checkpoint cannot be read ({error}). Start the run again.") from None
    # The library reads metadata only from a file. The header is JSON, after its length in 8 bytes.
    header = checkpoint[8 : 8 + int.from_bytes(checkpoint[:8], "little")]
    metadata = json.loads(header).get("__metadata__") or {}
    if metadata.get("format") != FORMAT:
        raise UserError("The checkpoint is in a format that this version cannot read. Upgrade d2p2-tune.")
    # `crc` and `owner` are optional in this format.
    if "crc" in metadata and metadata["crc"] != _checksum(state, metadata.get("rows", "")):
        raise UserError("The checkpoint is damaged. Start the run again.")
    if metadata.get("owner", owner) != owner:
        raise UserError("The checkpoint is another trial's. Start the run again.")
    run.restore(state, json.loads(metadata["rows"]))


def _checksum(state: dict[str, torch.Tensor], rows: str) -> str:
    total = zlib.crc32(rows.encode())
    for name in sorted(state):
        total = zlib.crc32(state[name].reshape(-1).view(torch.uint8).numpy().data, total)
    return str(total)
