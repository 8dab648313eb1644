"""A folder of images, for the purse. Not even its folders are public, since one may hold a single image."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from trainables.config.task import Task
from trainables.datasets.arrays import Pixels
from trainables.datasets.folders import check_keys, label_of, longest_side, scaled_down
from trainables.datasets.splits import SET_NAMES
from trainables.errors import UserError
from trainables.purse import image_files
from trainables.purse.features import featurised
from trainables.purse.image_files import File
from trainables.purse.row_labels import RowLabels, coded
from trainables.purse.values import Values
from trainables.rows import Rows
from trainables.survey.findings import Findings
from trainables.survey.questions import Outline, Reading

_UNREAD = "image files cannot be read: they are damaged, huge or of an unknown kind. `d2p2 plan` names one."


@dataclass(frozen=True)
class _Images:
    """The files that are rows, under one layout."""

    files: list[File]
    shapes: np.ndarray
    labels: RowLabels


class FolderSource:
    """Each reading but "place" says whether the classes' folders are in "train" or in the "root"."""

    people: np.ndarray | None = None

    def __init__(self, task: Task, root: Path) -> None:
        spec, self._features, self._longest = task.dataset, task.features, longest_side(task)
        check_keys(task)
        if (
            task.features
            and task.features.backbone
            and (set(spec.mean or ()) - {0} or set(spec.std or ()) - {1})
        ):
            raise UserError(
                f"{task.features.title} needs pixels from 0 to 1. Remove dataset.mean and dataset.std."
            )
        self._files = image_files.files_in(root)
        self._found: dict[str, _Images] = {}
        details = {"longest_side": self._longest, "unread": _UNREAD}
        if spec.image_size:
            details["shape"] = (spec.channels or 3, *spec.image_size)
        self.outline = Outline("images", spec.classes, details=details)
        self.fingerprint = image_files.fingerprint(self._files)

    def numbers(self, reading: Reading) -> np.ndarray:
        images = self._images(reading)
        pixels = image_files.decoded(images.files, tuple(reading["shape"]))
        return Values(pixels).one_each(reading["position"])[images.labels.read]

    def texts(self, reading: Reading) -> tuple[list[str], np.ndarray]:
        if reading["as"] == "place":
            return coded([_place(file) for file in self._files])
        images = self._images(reading)
        shapes = images.shapes[images.labels.read].tolist()
        if reading["as"] == "colour":
            return coded(["grey" if channels == 1 else "colour" for channels, _, _ in shapes])
        if reading["as"] == "size":
            sizes = (scaled_down(height, width, self._longest) for _, height, width in shapes)
            return coded([f"{height}×{width}" for height, width in sizes])
        return images.labels.texts(reading)

    def encoded(self, findings: Findings) -> tuple[Rows, np.ndarray]:
        images, pixels = self._images(findings.choice), Pixels.model_validate(findings.preprocessing)
        targets, usable = images.labels.targets(findings)
        rows = pixels.rows(image_files.decoded(images.files, pixels.shape), targets)
        return featurised(self._features, rows, usable)

    def _images(self, choice: Reading) -> _Images:
        layout = choice["classes_in"]
        if layout not in self._found:
            places, depth = (("train",), 1) if layout == "train" else (("train", "set", "class"), 0)
            files = [file for file in self._files if _place(file) in places]
            shapes = image_files.natural_shapes(files)
            labels = RowLabels(*coded([label_of(file.parts[depth]) for file in files]), shapes[:, 0] > 0)
            self._found[layout] = _Images(files, shapes, labels)
        return self._found[layout]


def _place(file: File) -> str:
    """Which of `survey.images.PLACES` it is in."""
    if not file.is_image:
        return "stray"
    if (key := SET_NAMES.get(file.parts[0].lower())) is None:
        return "class"
    return "train" if key == "train" and len(file.parts) > 2 else "set"
