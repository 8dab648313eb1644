"""A run's state and rows so far, as safetensors bytes. ε does not cover it: the rows hold `train_loss`."""

import json
import zlib

import torch
from safetensors import SafetensorError
from safetensors.torch import load, save

from trainables.errors import UserError
from trainables.training.run import Run

FORMAT = "1"


def checkpoint_of(run: Run, owner: str = "") -> bytes:
    """`owner` names the trial, so that no other takes the checkpoint for its own."""
    state, rows = run.trainer.state_dict(), json.dumps(run.rows)
    return save(state, {"format": FORMAT, "rows": rows, "owner": owner, "crc": _checksum(state, rows)})


def restore(run: Run, checkpoint: bytes, owner: str = "") -> None:
    try:
        state = load(checkpoint)
    except SafetensorError as error:
        raise UserError(f"The checkpoint cannot be read ({error}). Start the run again.") from None
    # The library reads metadata only from a file. The header is JSON, after its length in 8 bytes.
    notes = json.loads(checkpoint[8 : 8 + int.from_bytes(checkpoint[:8], "little")]).get("__metadata__") or {}
    if notes.get("format") != FORMAT:
        raise UserError("The checkpoint is in a format that this version cannot read. Upgrade d2p2-tune.")
    # `crc` and `owner` are optional in this format.
    if "crc" in notes and notes["crc"] != _checksum(state, notes.get("rows", "")):
        raise UserError("The checkpoint is damaged. Start the run again.")
    if notes.get("owner", owner) != owner:
        raise UserError("The checkpoint is another trial's. Start the run again.")
    run.restore(state, json.loads(notes["rows"]))


def _checksum(state: dict[str, torch.Tensor], rows: str) -> str:
    total = zlib.crc32(rows.encode())
    for name in sorted(state):
        total = zlib.crc32(state[name].reshape(-1).view(torch.uint8).numpy().data, total)
    return str(total)
