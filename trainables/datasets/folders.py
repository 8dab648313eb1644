"""Read the user's images, from one folder for each class."""

import hashlib
import math
import os
import unicodedata
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from trainables.basics.cache import cached_array
from trainables.basics.spelling import listed, tidy
from trainables.config.task import Task
from trainables.datasets import row_hashes
from trainables.datasets.arrays import Pixels
from trainables.datasets.data import Reading
from trainables.datasets.files import check_size, existing
from trainables.datasets.images import SUFFIXES, natural_shape, read_image
from trainables.datasets.labels import Labels
from trainables.datasets.sharing import inspected_rows
from trainables.datasets.splits import COMMON_KEYS, SET_NAMES, split
from trainables.errors import UserError

KEYS = COMMON_KEYS | {"image_size", "channels", "mean", "std"}
SYSTEM_FILES = {"thumbs.db", "desktop.ini", "__macosx"}
LONGEST_SIDE = 64
LONGEST_SIDE_FOR_BACKBONE = 224
INSPECTED_IMAGES = 100
MAX_DEPTH = 20


@dataclass(frozen=True)
class Folder:
    """One set's images. `names` are their paths from the class's folder on. `skipped` are other files."""

    files: list[Path]
    names: list[str]
    labels: Labels
    skipped: list[Path]


def read_folders(task: Task, root: Path) -> Reading:
    spec = task.dataset
    check_keys(task)
    paths = set_folders(root, spec.validation_path, spec.test_path)
    folders = {key: _scan(path) for key, path in paths.items()}
    main = folders["train"]
    # The folders' names are the user's list of classes, whatever is in them.
    classes = spec.classes or tuple(main.labels.texts)
    if len(set(classes)) < max(2, len(classes)):
        raise UserError(
            f"{root} needs a folder of its own name for each of two classes or more, "
            f"and has {listed(classes)}."
        )
    targets = {key: folder.labels.targets(classes) for key, folder in folders.items()}
    chosen = split(
        task,
        main.names,
        lambda: row_hashes.of_texts(main.names),
        has_val="val" in folders,
        has_test="test" in folders,
    )
    source = "train" if chosen.val is not None else "val" if "val" in folders else "test"
    inspected = inspected_rows(spec, chosen)
    held_out = np.arange(len(folders[source].files)) if inspected is None else inspected

    warnings: list[str] = []
    shape = _shape(task, [folders[source].files[index] for index in held_out], warnings)
    pixels = {key: _decoded(root, folder.files, shape) for key, folder in folders.items()}
    encoder = Pixels(shape=shape).scaled(task, pixels[source][held_out], warnings)
    rows = {key: encoder.rows(pixels[key], targets[key]) for key in folders}
    if skipped := [file.name for folder in folders.values() for file in folder.skipped]:
        warnings.append(f"Files that are not images in a class's folder are left out: {listed(skipped, 3)}.")
    return Reading(
        *chosen.apply(rows),
        classes=classes,
        preprocessing=encoder.model_dump(mode="json"),
        columns=(encoder.describe(),),
        warnings=tuple(warnings),
        caveats=chosen.caveats,
        split_rows=chosen.round_rows,
    )


def check_keys(task: Task) -> None:
    task.dataset.allow_only(KEYS, "a folder of images")
    if task.kind != "classification":
        raise UserError(
            f"An image's folder gives it one class. For {task.kind}, use an .npz file or a factory."
        )


def set_folders(root: Path, validation: Path | None, test: Path | None) -> dict[str, Path]:
    inner = [path for path in visible(root) if path.is_dir()]
    sets = {SET_NAMES[path.name.lower()]: path for path in inner if path.name.lower() in SET_NAMES}
    # A class may be called train too, but then it holds pictures of trains and no folders.
    if "train" not in sets or not any(path.is_dir() for path in visible(sets["train"])):
        sets = {"train": root}
    elif len(sets) < len(inner):
        raise UserError(
            f"{root} has the folders {listed(path.name for path in inner)}. Keep only train, val and test "
            "there, or point dataset.path at the folder that holds the classes."
        )
    return sets | {key: existing(path) for key, path in (("val", validation), ("test", test)) if path}


def visible(folder: Path) -> list[Path]:
    try:
        names = os.listdir(folder)
    except OSError as error:
        raise UserError(f"Cannot list the folder {folder}: {error.strerror}.") from None
    names.sort(key=lambda name: unicodedata.normalize("NFC", name))
    return [folder / name for name in names if not name.startswith(".") and name.lower() not in SYSTEM_FILES]


def files_under(folder: Path, depth: int = 0) -> list[Path]:
    if depth > MAX_DEPTH:
        raise UserError(
            f"{folder} is over {MAX_DEPTH} folders deep. Look for a link that points to its own parent."
        )
    return [
        file
        for path in visible(folder)
        for file in (files_under(path, depth + 1) if path.is_dir() else [path])
    ]


def _scan(root: Path) -> Folder:
    entries = visible(root)
    classes = [path for path in entries if path.is_dir()]
    skipped = [path for path in entries if not path.is_dir()]
    files: list[Path] = []
    codes: list[int] = []
    for code, folder in enumerate(classes):
        for file in files_under(folder):
            if file.suffix.lower() in SUFFIXES:
                files.append(file)
                codes.append(code)
            else:
                skipped.append(file)
    if not files:
        raise UserError(
            f"{root} has no images in folders. Put each class's PNG or JPEG files in a folder of its name, "
            "or point dataset.path at a table's file."
        )
    names = [unicodedata.normalize("NFC", file.relative_to(root).as_posix()) for file in files]
    texts = [label_of(folder.name) for folder in classes]
    return Folder(files, names, Labels(texts, np.array(codes), lambda row: str(files[row])), skipped)


def label_of(folder_name: str) -> str:
    return tidy(os.fsencode(folder_name).decode(errors="replace"))


def longest_side(task: Task) -> int:
    return (
        LONGEST_SIDE_FOR_BACKBONE
        if task.pretrained or (task.features and task.features.backbone)
        else LONGEST_SIDE
    )


def scaled_down(height: int, width: int, longest: int) -> tuple[int, int]:
    factor = min(1, longest / max(height, width))
    return max(1, round(height * factor)), max(1, round(width * factor))


def _shape(task: Task, held_out: list[Path], warnings: list[str]) -> tuple[int, int, int]:
    """What was declared, or else the held-out images' most common size, scaled down if it is large."""
    size, channels = task.dataset.image_size, task.dataset.channels
    if size and channels:
        return channels, *size
    shapes = [natural_shape(file) for file in held_out[:: math.ceil(len(held_out) / INSPECTED_IMAGES)]]
    longest = longest_side(task)
    min_count = task.dataset.min_count or 1
    if size is None:
        size = _shared_size([shape[1:] for shape in shapes], longest, min_count)
    if size is None:
        size = (longest, longest)
        warnings.append(
            f"Fewer than {min_count} held-out images share a size, so all are made {longest}×{longest}. "
            "To choose, set dataset.image_size."
        )
    counts = Counter(shape[0] for shape in shapes)
    is_grey = counts[3] < min_count <= counts[1]
    return channels or (1 if is_grey else 3), *size


def _shared_size(sizes: list[tuple[int, int]], longest: int, min_count: int) -> tuple[int, int] | None:
    """The most common size that, once it is scaled down, `min_count` images have."""
    counts = Counter(scaled_down(*size, longest) for size in sizes)
    candidates = (scaled_down(*size, longest) for size, _ in Counter(sizes).most_common())
    return next((size for size in candidates if counts[size] >= min_count), None)


def _decoded(root: Path, files: list[Path], shape: tuple[int, int, int]) -> np.ndarray:
    check_size(f"{root.name}, at {shape[1]}×{shape[2]} pixels,", len(files) * math.prod(shape))
    stamps = []
    for file in files:
        try:
            status = file.stat()
        except OSError as error:
            raise UserError(f"Cannot read {file}: {error.strerror}. Remove it, or mend the link.") from None
        # Copying can keep a file's size and modification time, but not its change time.
        stamps.append((str(file.absolute()), status.st_size, status.st_mtime_ns, status.st_ctime_ns))
    key = hashlib.sha256(repr((shape, stamps)).encode()).hexdigest()[:32]
    return cached_array(
        f"images-{key}", len(files), lambda: (read_image(file, shape)[None] for file in files)
    )
