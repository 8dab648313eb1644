"""Prepare unlabelled rows for prediction, in the same way as the model's training rows."""

from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import torch
from PIL import Image
from pydantic import Field

from trainables.basics.items import item_of
from trainables.datasets import tables
from trainables.datasets.arrays import Numbers, Pixels
from trainables.datasets.factory import Given
from trainables.datasets.files import existing
from trainables.datasets.images import read_image
from trainables.errors import UserError
from trainables.rows import Rows, TensorRows

Preprocessing = Annotated[tables.Layout | Pixels | Numbers | Given, Field(discriminator="kind")]


def prepare(
    preprocessing: Preprocessing, rows: Any, options: Mapping[str, Any], tokenizer: str | None = None
) -> Rows:
    if isinstance(preprocessing, tables.Layout):
        return tables.new_rows(preprocessing, rows, options, tokenizer)
    if options:
        raise UserError(f"{', '.join(options)} applies only to a model of a table.")
    if isinstance(preprocessing, Given) and (preprocessing.packing or preprocessing.max_length):
        return _structured(preprocessing, rows)
    if isinstance(preprocessing, Pixels):
        values = _pixels(preprocessing, rows)
    else:
        values = _shaped(rows, preprocessing.shape)
    targets = np.zeros(len(values), dtype=np.int64)
    if isinstance(preprocessing, Given):
        inputs = torch.tensor(values).to(getattr(torch, preprocessing.dtype))
        return TensorRows(inputs, torch.from_numpy(targets))
    return preprocessing.rows(values, targets)


def _structured(given: Given, rows: Any) -> Rows:
    """From a list of rows' inputs, as the factory gave them, or from a dict with every row of each input."""
    names = [part.name for part in given.packing.parts] if given.packing else []
    if isinstance(rows, Mapping):
        rows = [dict(zip(rows, row, strict=True)) for row in zip(*rows.values(), strict=True)]
    inputs = torch.empty(len(rows), *given.shape, dtype=getattr(torch, given.dtype))
    for place, row in enumerate(rows):
        if isinstance(row, Mapping) and any(names) and set(names) <= set(row):
            row = {name: row[name] for name in names}
        item = item_of((row, 0), given.max_length)
        found = [part.name for part in item.packing.parts] if item.packing else []
        if found != names or item.inputs.shape[1:] != given.shape:
            wanted = f"a dict with {', '.join(names)}" if any(names) else "its inputs"
            raise UserError(
                f"Row {place} is not as the model's rows were. Give {wanted}, in the same shapes."
            )
        inputs[place] = item.inputs[0]
    return TensorRows(inputs, torch.zeros(len(rows), dtype=torch.int64))


def _pixels(pixels: Pixels, rows: Any) -> np.ndarray:
    items = [rows] if isinstance(rows, str | Path | Image.Image) else rows
    if isinstance(items, list | tuple) and items and isinstance(items[0], str | Path | Image.Image):
        sources = (item if isinstance(item, Image.Image) else existing(Path(item)) for item in items)
        images = np.stack([read_image(source, pixels.shape) for source in sources])
        return images if pixels.maximum == 255 else images * (pixels.maximum / 255)
    values = _shaped(rows, pixels.shape)
    is_rescaled = values.dtype.kind == "f" and values.size and 0 < values.max() <= 1
    if is_rescaled or not ((values >= 0) & (values <= pixels.maximum)).all():
        raise UserError(
            f"This model takes pixels from 0 to {pixels.maximum:g}, and scales them itself. "
            f"These run from {values.min():.3g} to {values.max():.3g}."
        )
    return values


def _shaped(rows: Any, shape: tuple[int, ...]) -> np.ndarray:
    """An array of rows of `shape`. Images may also have their channels last or, if grey, none."""
    values = rows.detach().cpu().numpy() if isinstance(rows, torch.Tensor) else np.asarray(rows)
    if values.dtype.kind not in "biuf":
        raise UserError(f"This model takes an array of numbers with rows of shape {shape}.")
    found = values.shape[1:]
    is_grey = len(shape) == 3 and shape[0] == 1 and found in (shape[1:], (shape[1] * shape[2],))
    if values.shape == (0,) or is_grey or (values.ndim == 1 and shape == (1,)):
        values = values.reshape(-1, *shape)
    elif found != shape and len(shape) == 3 and found == (*shape[1:], shape[0]):
        values = values.transpose(0, 3, 1, 2)
    if values.ndim == 0 or values.shape[1:] != shape:
        raise UserError(
            f"This model takes rows of shape {shape}, along a first axis, "
            f"but the array has shape {values.shape}."
        )
    return np.array(values, dtype=values.dtype.newbyteorder("="), order="C")
