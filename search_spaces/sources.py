"""Open a sweep from a file, a bundled preset, or a mapping."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from search_spaces.document import Document
from search_spaces.paper import PAPER_PRESETS, paper_preset
from trainables.errors import UserError, did_you_mean

PRESETS = {path.stem: path for path in sorted((Path(__file__).parent / "presets").glob("*.yaml"))}

Source = str | os.PathLike[str] | Mapping[str, Any]


def open_sweep(source: Source) -> Document:
    if isinstance(source, Mapping):
        return Document.of(source, "the sweep")
    path = Path(source).expanduser()
    presets = [*PRESETS, *PAPER_PRESETS]
    if path.is_dir() and str(source) not in presets:
        raise UserError(
            f"{source} is a folder. Give a sweep file; to resume this folder, use `d2p2 run --out {source}`."
        )
    if path.exists() and not path.is_dir():
        document = Document.read(path)
        document.values.setdefault("name", path.stem)
        return document
    if str(source) in PAPER_PRESETS:
        return paper_preset(str(source))
    if str(source) not in PRESETS:
        raise UserError(
            f"There is no sweep file or preset called {source}. {did_you_mean(str(source), presets)}"
        )
    document = Document.read(PRESETS[str(source)])
    document.source, document.lines = f"the preset {source}", {}
    return document
