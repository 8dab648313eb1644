"""Read the built-in image datasets. Each is decoded once per machine, and memory-mapped after that."""

import functools
import importlib.util
import string
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from trainables.basics.cache import cached_array
from trainables.config.task import Task
from trainables.datasets import row_hashes
from trainables.datasets.arrays import Pixels
from trainables.datasets.data import Reading
from trainables.datasets.downloads import fetch
from trainables.datasets.splits import Split, split
from trainables.rows import Rows


@dataclass(frozen=True)
class Builtin:
    """A built-in dataset. `mean` and `std` are the constants in common use, so that loading fits nothing."""

    classes: tuple[str, ...]
    mean: tuple[float, ...]
    std: tuple[float, ...]
    maximum: int = 255


DIGITS = tuple(string.digits)
CLOTHES = (
    *("T-shirt/top", "Trouser", "Pullover", "Dress", "Coat"),
    *("Sandal", "Shirt", "Sneaker", "Bag", "Ankle boot"),
)
HIRAGANA = ("o", "ki", "su", "tsu", "na", "ha", "ma", "ya", "re", "wo")
OBJECTS = ("airplane", "automobile", "bird", "cat", "deer", "dog", "frog", "horse", "ship", "truck")
MERGED_CHARACTERS = (*DIGITS, *string.ascii_uppercase, *"abdefghnqrt")

BUILTINS = {
    "digits": Builtin(DIGITS, (0.25,), (0.5,), maximum=16),
    "mnist": Builtin(DIGITS, (0.1307,), (0.3081,)),
    "fashion-mnist": Builtin(CLOTHES, (0.2860,), (0.3530,)),
    "kmnist": Builtin(HIRAGANA, (0.1918,), (0.3483,)),
    "emnist": Builtin(MERGED_CHARACTERS, (0.1751,), (0.3332,)),
    "svhn": Builtin(DIGITS, (0.4377, 0.4438, 0.4728), (0.1980, 0.2010, 0.1970)),
    "cifar10": Builtin(OBJECTS, (0.4914, 0.4822, 0.4465), (0.2470, 0.2435, 0.2616)),
}
EMNIST_CLASSES = {
    "byclass": (*DIGITS, *string.ascii_uppercase, *string.ascii_lowercase),
    "letters": tuple(string.ascii_lowercase),
    "digits": DIGITS,
    "mnist": DIGITS,
}
# scikit-learn's digits come as one set. This holds out a fifth.
DIGITS_TEST_ROWS = 360


@dataclass(frozen=True)
class TrainingSet:
    """A built-in dataset's training file. That of digits holds its test rows too."""

    rows: Rows
    pixels: Pixels
    classes: tuple[str, ...]


def read_builtin(task: Task) -> Reading:
    main = training_set(task)
    rows = {"train": main.rows}
    if task.dataset.name != "digits":
        rows["test"] = main.pixels.rows(*_cached(str(task.dataset.name), _subset(task), train=False))
    chosen = split_builtin(task, main.rows)
    return Reading(
        *chosen.apply(rows),
        classes=main.classes,
        preprocessing=main.pixels.model_dump(mode="json"),
        columns=(main.pixels.describe(),),
        split_rows=chosen.round_rows,
    )


def training_set(task: Task) -> TrainingSet:
    name, subset = str(task.dataset.name), _subset(task)
    builtin = BUILTINS[name]
    images, labels = _digits() if name == "digits" else _cached(name, subset, train=True)
    scale = {} if task.wants_pixels else {"mean": builtin.mean, "std": builtin.std}
    pixels = Pixels.model_validate({"shape": images.shape[1:], "maximum": builtin.maximum, **scale})
    return TrainingSet(pixels.rows(images, labels), pixels, EMNIST_CLASSES.get(subset or "", builtin.classes))


def split_builtin(task: Task, rows: Rows) -> Split:
    return split(
        task,
        len(rows),
        lambda: row_hashes.of_rows(rows),
        has_val=False,
        has_test=task.dataset.name != "digits",
        test_size=DIGITS_TEST_ROWS,
    )


def _subset(task: Task) -> str | None:
    return (task.dataset.subset or "balanced") if task.dataset.name == "emnist" else None


def _digits() -> tuple[np.ndarray, np.ndarray]:
    # Importing scikit-learn takes seconds in every worker; reading its file takes milliseconds.
    package = importlib.util.find_spec("sklearn")
    file = Path(package.origin if package and package.origin else "").parent / "datasets/data/digits.csv.gz"
    if file.is_file():
        table = np.loadtxt(file, delimiter=",")
    else:
        from sklearn.datasets import load_digits

        table = np.column_stack(load_digits(return_X_y=True))
    return table[:, :-1].astype(np.uint8).reshape(-1, 1, 8, 8), table[:, -1].astype(np.int64)


def _cached(name: str, subset: str | None, *, train: bool) -> tuple[np.ndarray, np.ndarray]:
    key = "-".join(filter(None, [name, subset, "train" if train else "test"]))
    arrays = functools.cache(lambda: fetch(name, subset, train=train))
    return (
        cached_array(f"{key}-images", None, lambda: [arrays()[0]]),
        cached_array(f"{key}-labels", None, lambda: [arrays()[1]]),
    )
