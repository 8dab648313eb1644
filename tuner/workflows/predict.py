"""`d2p2 predict`: a saved model's answers for a file or folder of new rows, as a table."""

import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from search_spaces.document import Document
from trainables.basics.spelling import listed
from trainables.config.model import ModelSpec
from trainables.config.task import Task
from trainables.datasets import new_files
from trainables.datasets.arrays import Pixels
from trainables.datasets.files import existing
from trainables.datasets.tables import Layout
from trainables.datasets.tables.reader import FORMAT_KEYS
from trainables.datasets.tables.typed import is_table_folder
from trainables.errors import UserError, did_you_mean
from trainables.models.predictor import DESCRIPTION, ROWS_AT_ONCE, Predictor, load_model
from tuner.storage.folder import MODEL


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
        answers = self._predictor._columns
        return ["file", *answers] if self._kind == "images" else answers

    def table(self, warn: Callable[[str], None]) -> pd.DataFrame:
        """One row for each row of the data, in its order."""
        predictor = self._predictor
        if self._kind == "images":
            return self._of_images(warn)
        rows: Any = self.data
        if self._kind == "array":
            packing = getattr(predictor._preprocessing, "packing", None)
            rows = new_files.read_array(self.data, [part.name for part in packing.parts] if packing else ())
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", UserWarning)
            table = self._as_written(predictor.predict_frame(rows, **self._options))
        for warning in caught:
            warn(str(warning.message))
        return table

    def _as_written(self, table: pd.DataFrame) -> pd.DataFrame:
        """Booleans keep their labels' spelling. Numbers stay numbers: as text, -1 would be a formula."""
        if "prediction" not in table or table["prediction"].dtype != bool:
            return table
        labels = {label.lower() == "true": label for label in self._predictor.classes}
        return table.assign(prediction=table["prediction"].map(labels))

    def _of_images(self, warn: Callable[[str], None]) -> pd.DataFrame:
        images, others = new_files.find_images(self.data)
        if others:
            warn(f"Files that are not images are left out: {listed((file.name for file in others), 3)}.")
        files = list(images.values())
        parts = (files[start : start + ROWS_AT_ONCE] for start in range(0, len(files), ROWS_AT_ONCE))
        table = pd.concat(map(self._predictor.predict_frame, parts), ignore_index=True)
        table.insert(0, "file", [name.encode(errors="backslashreplace").decode() for name in images])
        return self._as_written(table)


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
        is_images = (data.is_dir() and not is_table_folder(data)) or new_files.is_image(data)
        kind = "images" if is_images else "table"
    if isinstance(predictor._preprocessing, Layout):
        kinds, wanted = ["table"], "a table, such as a CSV, TSV or Parquet file"
    elif isinstance(predictor._preprocessing, Pixels):
        kinds, wanted = ["images", "array"], "an image, a folder of images, or an .npy or .npz file of pixels"
    else:
        kinds, wanted = ["array"], "an .npy or .npz file"
    if kind not in kinds:
        raise UserError(f"This model cannot take {data}. Give it {wanted}.")
    return kind
