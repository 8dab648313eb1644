"""`d2p2 predict`: a saved model's answers for a file or folder of new rows, as a table."""

import re
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from search_spaces.document import Document
from trainables.config.task import ModelSpec, Task
from trainables.datasets import new_files
from trainables.datasets.arrays import Pixels
from trainables.datasets.files import existing
from trainables.datasets.tables import Layout
from trainables.datasets.tables.reader import FORMAT_KEYS
from trainables.errors import UserError, did_you_mean
from trainables.models.predictor import DESCRIPTION, ROWS_AT_ONCE, Predictor, load_model
from trainables.spelling import listed
from tuner.storage.folder import MODEL

_WHOLE_NUMBER = re.compile(r"0|-?[1-9][0-9]{0,14}")


class Prediction:
    """A model, and data of the kind that it takes. Nothing slow happens before `table`."""

    def __init__(self, model: Path, data: Path, settings: Sequence[str], factory: str | None) -> None:
        self.data = existing(data)
        self._options = _format_options(settings)
        self._predictor = load_model(_model_folder(model), factory=_checked_factory(factory))
        self._kind = _kind_of(self.data, self._predictor)
        if self._options and self._kind != "table":
            raise UserError("--set says how a table is written, and this model takes none. Leave it out.")

    @property
    def columns(self) -> list[str]:
        answers = ["prediction", *(f"probability_{label}" for label in self._predictor.classes)]
        return ["file", *answers] if self._kind == "images" else answers

    def table(self, warn: Callable[[str], None]) -> pd.DataFrame:
        """One row for each row of the data, in its order."""
        predictor = self._predictor
        names: list[str] = []
        if self._kind == "images":
            names, probabilities = self._of_images(warn)
        elif self._kind == "array":
            probabilities = predictor.predict_proba(new_files.read_array(self.data))
        else:
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always", UserWarning)
                probabilities = predictor.predict_proba(self.data, **self._options)
            for warning in caught:
                warn(str(warning.message))
        labels = pd.Series(predictor.classes)
        if all(map(_WHOLE_NUMBER.fullmatch, predictor.classes)):
            labels = labels.astype(int)  # as text, -1 would be taken for a formula and gain an apostrophe
        values = [labels.to_numpy()[probabilities.argmax(axis=1)], *probabilities.T]
        return pd.DataFrame(dict(zip(self.columns, [names, *values] if names else values, strict=True)))

    def _of_images(self, warn: Callable[[str], None]) -> tuple[list[str], np.ndarray]:
        images, others = new_files.find_images(self.data)
        if others:
            warn(f"Files that are not images are left out: {listed((file.name for file in others), 3)}.")
        files = list(images.values())
        parts = (files[start : start + ROWS_AT_ONCE] for start in range(0, len(files), ROWS_AT_ONCE))
        names = [name.encode(errors="backslashreplace").decode() for name in images]
        return names, np.concatenate([self._predictor.predict_proba(part) for part in parts])


def _model_folder(path: Path) -> Path:
    path = path.expanduser()
    for folder in (path, path / MODEL):
        if (folder / DESCRIPTION).is_file():
            return folder
    raise UserError(
        f"There is no {DESCRIPTION} in {path} or in {path / MODEL}. Give a model's folder, such as "
        "`d2p2 train` writes, before the data."
    )


def _checked_factory(factory: str | None) -> str | None:
    try:
        return ModelSpec(factory=factory).factory
    except ValueError:
        raise UserError(f"--factory {factory} names no function. Write file.py:function.") from None


def _format_options(settings: Sequence[str]) -> dict[str, Any]:
    """A key may be written as in a sweep file too, since that is how the readers' errors name it."""
    settings = [setting.removeprefix("dataset.") for setting in settings]
    for key in (setting.partition("=")[0].strip() for setting in settings):
        if key not in FORMAT_KEYS:
            hint = did_you_mean(key, FORMAT_KEYS, otherwise=f"Use {', '.join(sorted(FORMAT_KEYS))}.")
            raise UserError(f"--set {key} does not say how a table is written. {hint}")
    document = Document.of({"dataset": {"path": "."}}, "predict")
    task = document.override([f"dataset.{setting}" for setting in settings]).validate(Task)
    return task.dataset.model_dump(include=FORMAT_KEYS, exclude_none=True)


def _kind_of(data: Path, predictor: Predictor) -> str:
    """`table`, `array` or `images`, if that is what the model takes."""
    if new_files.is_array(data):
        kind = "array"
    else:
        kind = "images" if data.is_dir() or new_files.is_image(data) else "table"
    if isinstance(predictor._preprocessing, Layout):
        kinds, wanted = ["table"], "a CSV, TSV or Parquet file"
    elif isinstance(predictor._preprocessing, Pixels):
        kinds, wanted = ["images", "array"], "an image, a folder of images, or an .npy or .npz file of pixels"
    else:
        kinds, wanted = ["array"], "an .npy or .npz file"
    if kind not in kinds:
        raise UserError(f"This model cannot take {data}. Give it {wanted}.")
    return kind
