"""Save and restore a run as safetensors bytes. ε does not cover a checkpoint, which holds `train_loss`."""

import json
import zlib

import torch
from safetensors import SafetensorError
from safetensors.torch import load, save

from trainables.errors import UserError
from trainables.models import frozen
from trainables.purse.run import PaidRun
from trainables.training.run import Run

FORMAT = "1"
FORMAT_WITHOUT_FROZEN = "2"  # has a hash in place of the large frozen weights, which the run builds again


def checkpoint_of(run: Run | PaidRun, owner: str = "") -> bytes:
    """`owner` names the trial, so that no other takes the checkpoint for its own."""
    state, rows = run.trainer.state_dict(), json.dumps(run.rows)
    metadata = {"format": FORMAT, "rows": rows, "owner": owner}
    if left_out := _frozen(run):
        metadata |= {"format": FORMAT_WITHOUT_FROZEN, "frozen": frozen.digest(state, left_out)}
        state = {name: value for name, value in state.items() if name not in left_out}
    return save(state, metadata | {"crc": _checksum(state, rows)})


def restore(run: Run | PaidRun, checkpoint: bytes, owner: str = "") -> None:
    try:
        state = load(checkpoint)
    except SafetensorError as error:
        raise UserError(f"The checkpoint cannot be read ({error}). Start the run again.") from None
    # The library reads metadata only from a file. The header is JSON, after its length in 8 bytes.
    header = checkpoint[8 : 8 + int.from_bytes(checkpoint[:8], "little")]
    metadata = json.loads(header).get("__metadata__") or {}
    if metadata.get("format") not in (FORMAT, FORMAT_WITHOUT_FROZEN):
        raise UserError("The checkpoint is in a format that this version cannot read. Upgrade d2p2-tune.")
    # `crc` and `owner` are optional in this format.
    if "crc" in metadata and metadata["crc"] != _checksum(state, metadata.get("rows", "")):
        raise UserError("The checkpoint is damaged. Start the run again.")
    if metadata.get("owner", owner) != owner:
        raise UserError("The checkpoint is another trial's. Start the run again.")
    if "frozen" in metadata:
        built, left_out = run.trainer.state_dict(), _frozen(run)
        if frozen.digest(built, left_out) != metadata["frozen"]:
            raise UserError("The checkpoint was trained on other frozen weights. Start the run again.")
        state |= {name: built[name] for name in left_out}
    run.restore(state, json.loads(metadata["rows"]))


def _frozen(run: Run | PaidRun) -> set[str]:
    return {f"model.{name}" for name in frozen.frozen_names(run.trainer._model)}


def _checksum(state: dict[str, torch.Tensor], rows: str) -> str:
    total = zlib.crc32(rows.encode())
    for name in sorted(state):
        total = zlib.crc32(state[name].reshape(-1).view(torch.uint8).numpy().data, total)
    return str(total)
