"""The labels of rows that are not a table's, each read by itself."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from trainables.datasets.labels import label_texts
from trainables.errors import UserError
from trainables.purse.source import lines
from trainables.spelling import Vocabulary, tidy
from trainables.survey.questions import Reading

_LAST_CHARACTER = 0x10FFFF


@dataclass(frozen=True)
class RowLabels:
    """Row i has the label `names[codes[i]]`, or none if that is "". It is left out unless `read[i]`."""

    names: list[str]
    codes: np.ndarray
    read: np.ndarray

    def texts(self, reading: Reading) -> tuple[list[str], np.ndarray]:
        """The readings "line" and "label"."""
        if reading["as"] == "line":
            return lines(int(self.read.sum()), int((~self.read).sum()))
        return self.names, self.codes[self.read]

    def targets(self, classes: Sequence[str]) -> tuple[np.ndarray, np.ndarray]:
        """Each row's class, or 0, and a mask of the rows that were read and have one."""
        vocabulary = Vocabulary(classes)
        found = np.array([vocabulary.find(name) if name else -1 for name in self.names], dtype=np.int64)
        targets = found[self.codes]
        return targets.clip(0), self.read & (targets >= 0)


def coded(texts: Sequence[str]) -> tuple[list[str], np.ndarray]:
    """Each text once, and the position of each among those."""
    positions: dict[str, int] = {}
    codes = [positions.setdefault(text, len(positions)) for text in texts]
    return list(positions), np.array(codes, dtype=np.int64)


def labels_in(title: str, array: np.ndarray, classes: Sequence[str] | None, read: np.ndarray) -> RowLabels:
    """Labels from numbers, text or one-hot rows. The array's type and shape alone say which they are."""
    is_one_hot = array.ndim == 2 and array.shape[1] > 1 and array.dtype.kind in "biuf"
    if array.dtype.kind not in "biufSU" or not (is_one_hot or (array.ndim and array.shape[1:] in ((), (1,)))):
        raise UserError(f"{title} must hold one number, one text or one one-hot vector for each row.")
    if len(array) != len(read):
        raise UserError(f"{title} and the inputs differ in length. Rows go along the first axis.")
    with np.errstate(all="ignore"):
        if is_one_hot:
            ones = array == 1
            valid, array = (ones | (array == 0)).all(axis=1) & (ones.sum(axis=1) == 1), ones.argmax(axis=1)
        else:
            array = array.reshape(-1).astype(array.dtype.newbyteorder("="))
            valid = _is_label(array)
        # Adding 0 turns −0.0 into 0.0. NumPy takes them as one value, and would spell both like the first.
        names, found = label_texts(array[valid] + 0 if array.dtype.kind == "f" else array[valid], classes)
    codes = np.full(len(array), len(names))
    codes[valid] = found
    return RowLabels([*map(tidy, names), ""], codes, read)


def _is_label(array: np.ndarray) -> np.ndarray:
    if array.dtype.kind == "U":  # a file can hold codes that are no characters
        codes = array.view(np.uint32).reshape(len(array), array.itemsize // 4)
        return codes.max(axis=1, initial=0) <= _LAST_CHARACTER
    return np.isfinite(array) if array.dtype.kind == "f" else np.ones(len(array), dtype=bool)
