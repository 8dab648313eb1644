"""A run's state and rows so far, in one safetensors file. ε does not cover it: the rows hold `train_loss`."""

import json
import os
from pathlib import Path

from safetensors import SafetensorError, safe_open
from safetensors.torch import save

from trainables.errors import UserError
from trainables.run import Run

FORMAT = "1"


def save_checkpoint(run: Run, path: Path) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_suffix(".partial")
    partial.write_bytes(save(run.trainer.state_dict(), {"format": FORMAT, "rows": json.dumps(run.rows)}))
    os.replace(partial, path)


def load_checkpoint(run: Run, path: Path) -> None:
    try:
        with safe_open(path, "pt") as file:
            notes, state = file.metadata(), {name: file.get_tensor(name) for name in file.keys()}  # noqa: SIM118
    except (OSError, SafetensorError) as error:
        raise UserError(f"The checkpoint {path} cannot be read ({error}). Start the run again.") from None
    if (notes or {}).get("format") != FORMAT:
        raise UserError(
            f"The checkpoint {path} is in a format that this version cannot read. Upgrade d2p2-tune."
        )
    run.restore(state, json.loads(notes["rows"]))
