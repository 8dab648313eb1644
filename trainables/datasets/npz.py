"""Read the user's arrays from a NumPy .npz file."""

import math
import re
import zipfile
import zlib
from collections.abc import Container
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from trainables.basics.spelling import listed, tidy
from trainables.config.task import Task
from trainables.datasets import row_hashes
from trainables.datasets.arrays import Numbers, Pixels, channels_first
from trainables.datasets.classes import choose_classes
from trainables.datasets.data import Reading
from trainables.datasets.files import check_size, existing
from trainables.datasets.labels import Labels, array_labels
from trainables.datasets.sharing import Sharing, inspected_rows
from trainables.datasets.splits import COMMON_KEYS, SET_NAMES, split
from trainables.datasets.targets import other_targets, shaped
from trainables.errors import UserError

KEYS = COMMON_KEYS | {"channels", "mean", "std", "target"}
ROLES = {
    **dict.fromkeys(("x", "inputs", "images", "features", "data", "arr_0"), "x"),
    **dict.fromkeys(("y", "targets", "target", "labels", "label", "arr_1"), "y"),
}


@dataclass(frozen=True)
class Part:
    """The inputs and labels of one set."""

    title: str
    values: np.ndarray
    labels: Labels | None  # if they are classes
    targets: np.ndarray

    def hashes(self) -> row_hashes.Hashes:
        """One row can change the type of the labels' array, so 1, 1.0 and True hash alike."""
        if self.labels is None:
            return row_hashes.combine(row_hashes.of_array(self.values), row_hashes.of_array(self.targets))
        texts = [tidy(text) for text in self.labels.texts]
        if self.targets.dtype.kind not in "SU":
            texts = [{"True": "1", "False": "0", "-0": "0"}.get(text, text) for text in texts]
        labels = row_hashes.of_texts(texts)[self.labels.codes]
        return row_hashes.combine(row_hashes.of_array(self.values), labels)


def read_npz(task: Task, path: Path) -> Reading:
    spec = task.dataset
    spec.allow_only(KEYS, "an .npz file")
    parts = _parts(path, task)
    check_has_training(path, parts)
    for key, file in (("val", spec.validation_path), ("test", spec.test_path)):
        if file:
            found = _parts(existing(file), task)
            if key in parts or len(found) > 1:
                raise UserError(
                    f"Both {path.name} and {file.name} hold more than one set, or the same set. Keep one."
                )
            (parts[key],) = found.values()
    main = parts["train"]
    is_pixels = main.values.dtype == np.uint8 and main.values.ndim == 4
    for part in parts.values():
        is_scaled_otherwise = part.values.ndim == 4 and (part.values.dtype == np.uint8) != is_pixels
        if part.values.shape[1:] != main.values.shape[1:] or is_scaled_otherwise:
            raise UserError(
                f"{part.title} has rows of {part.values.dtype} {part.values.shape[1:]}, but {main.title} has "
                f"{main.values.dtype} {main.values.shape[1:]}. Save them alike."
            )
    chosen = split(task, len(main.values), main.hashes, has_val="val" in parts, has_test="test" in parts)
    separate = parts.get("val", parts.get("test", main))
    inspected = inspected_rows(spec, chosen)
    held_out = separate.values if inspected is None else main.values[inspected]
    unscaled = (Pixels if is_pixels else Numbers).model_validate({"shape": main.values.shape[1:]})
    warnings: list[str] = []
    encoder = unscaled.scaled(task, held_out, warnings)
    if labels := {key: part.labels for key, part in parts.items() if part.labels}:
        classes = choose_classes(task, labels, chosen, spec.classes, Sharing.of(spec))
    else:
        classes = other_targets(
            task, {key: part.targets for key, part in parts.items()}, chosen, spec.classes
        )
    warnings += classes.warnings
    rows = {key: encoder.rows(part.values, classes.targets[key]) for key, part in parts.items()}
    return Reading(
        *classes.sets(chosen, rows),
        classes=classes.names,
        preprocessing=encoder.model_dump(mode="json"),
        columns=(encoder.describe(),),
        warnings=tuple(warnings),
        classes_found=bool(labels) and not spec.classes,
        scale=classes.scale,
        caveats=chosen.caveats,
        split_rows=chosen.round_rows,
    )


def read_arrays(
    path: Path, only: str | None = None
) -> tuple[dict[str, tuple[str, str]], dict[str, np.ndarray]]:
    """The names of each set's inputs and labels, and those arrays by name: of every set, or of `only` one."""
    try:
        with zipfile.ZipFile(path) as archive:
            check_size(path.name, sum(member.file_size for member in archive.infolist()))
            names = _roles(path.name, [name.removesuffix(".npy") for name in archive.namelist()])
            wanted = [name for key, pair in names.items() if only in (None, key) for name in pair]
            return names, {name: _array(archive, path.name, name) for name in wanted}
    except UserError:
        raise
    except (zipfile.BadZipFile, zlib.error, OSError, EOFError, ValueError, KeyError) as error:
        raise UserError(
            f"{path.name} is not a readable .npz file: {error}. Save it with numpy.savez."
        ) from None


def check_has_training(path: Path, sets: Container[str]) -> None:
    if "train" not in sets:
        raise UserError(f"{path.name} has no training arrays. Call them x and y, or x_train and y_train.")


def _parts(path: Path, task: Task) -> dict[str, Part]:
    spec, (names, arrays) = task.dataset, read_arrays(path)
    parts = {}
    for key, (x, y) in names.items():
        values = channels_first(f"{path.name}, {x}", arrays[x], spec.channels)
        is_class = task.kind == "classification"
        labels = array_labels(f"{path.name}, {y}", arrays[y], spec.classes) if is_class else None
        targets = arrays[y] if is_class else shaped(task, y, arrays[y])
        if len(values) != len(targets):
            raise UserError(
                f"In {path.name}, {x} has {len(values):,} rows but {y} has {len(targets):,}. "
                "Rows go along the first axis."
            )
        if values.dtype.kind == "f" and (infinite := np.isinf(values).reshape(len(values), -1).any(1)).any():
            raise UserError(f"{path.name}, {x}[{infinite.argmax()}] holds an infinity. Use NaN for no value.")
        parts[key] = Part(f"{path.name}, {x}", values, labels, targets)
    return parts


def _roles(title: str, names: list[str]) -> dict[str, tuple[str, str]]:
    """The names of the inputs and labels of each set, from x and y, X_train, val_labels and the like."""
    found: dict[str, dict[str, list[str]]] = {}
    for name in names:
        words = re.split(r"[\s_-]+", name.strip().lower())
        key = next((SET_NAMES[word] for word in words if word in SET_NAMES), "train")
        if role := ROLES.get("_".join(word for word in words if word not in SET_NAMES)):
            found.setdefault(key, {"x": [], "y": []})[role].append(name)
    if not found or any(len(each) != 1 for roles in found.values() for each in roles.values()):
        raise UserError(
            f"{title} holds {listed(names, 10) or 'nothing'}. Save one array of inputs called x and one of "
            "labels called y, and optionally x_val, y_val, x_test and y_test."
        )
    return {key: (roles["x"][0], roles["y"][0]) for key, roles in found.items()}


def _array(archive: zipfile.ZipFile, title: str, name: str) -> np.ndarray:
    with archive.open(f"{name}.npy") as file:
        if np.lib.format.read_magic(file) == (1, 0):
            shape, _, dtype = np.lib.format.read_array_header_1_0(file)
        else:
            shape, _, dtype = np.lib.format.read_array_header_2_0(file)
        if dtype.hasobject:
            raise UserError(
                f"In {title}, {name} holds Python objects, and loading those could run any code. "
                f"Save it as {name}.astype(float) or {name}.astype(str)."
            )
        # NumPy allocates what the header claims before it reads a byte.
        check_size(title, math.prod(shape) * dtype.itemsize)
        file.seek(0)
        return np.lib.format.read_array(file, allow_pickle=False)
