"""Find the classes among the labels, and turn each label into a class number."""

import math
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from trainables.basics.spelling import Vocabulary, in_order, listed, number_in, shortened, spellings
from trainables.errors import UserError

MOST_CLASSES = 1000
MOST_FRACTIONAL_CLASSES = 20


@dataclass(frozen=True)
class Labels:
    """Row i has the label `texts[codes[i]]`, and the user can find that row at `place(i)`."""

    texts: Sequence[str]
    codes: np.ndarray
    place: Callable[[int], str]

    def counts(self, rows: np.ndarray | None = None) -> Counter[str]:
        counts = np.bincount(self.codes if rows is None else self.codes[rows], minlength=len(self.texts))
        return Counter({text: int(count) for text, count in zip(self.texts, counts, strict=True) if count})

    def positions(self, classes: Sequence[str]) -> np.ndarray:
        """Each row's position among the classes, or −1."""
        vocabulary = Vocabulary(classes)
        return np.array([vocabulary.find(text) for text in self.texts], dtype=np.int64)[self.codes]

    def targets(self, classes: Sequence[str]) -> np.ndarray:
        targets = self.positions(classes)
        if (targets < 0).any():
            row = int(targets.argmin())
            raise UserError(
                f"{self.place(row)}: the label {shortened(self.texts[self.codes[row]])!r} is not among the "
                f"classes, {listed(classes, 10)}. Correct it, or list every label under dataset.classes."
            )
        return targets


def find_classes(
    main: Labels, train: np.ndarray, others: Sequence[Labels]
) -> tuple[tuple[str, ...], list[str]]:
    """The classes and any warnings, with no `min_count`. `train` picks the training rows of `main`.

    The set of labels is published with the model. A label that only one training row has would give that
    row away, so it is no class, and `Labels.targets` refuses the row.
    """
    in_training = main.counts(train)
    held_out = sum((labels.counts() for labels in others), main.counts() - in_training)
    everywhere, public = spellings(in_training + held_out), spellings(held_out)
    check_labels(everywhere)
    names = {
        key: public[key].most_common(1)[0][0] if key in public else key
        for key, counts in everywhere.items()
        if key in public or counts.total() > 1
    }
    warnings = merge_warnings(everywhere)
    if private := [name for key, name in names.items() if key not in public]:
        warnings.append(
            f"Only training rows have the label {listed(private)}. ε does not cover the set of labels, which "
            "is saved with the model. List the possible labels in dataset.classes if that set is sensitive."
        )
    return in_order(names.values()), warnings


def merge_warnings(groups: Mapping[str, Counter[str]]) -> list[str]:
    return [
        f"The labels {listed(counts)} are read as one class. To keep them apart, "
        "list them in dataset.classes."
        for counts in groups.values()
        if len(counts) > 1
    ][:3]


def check_labels(groups: Mapping[str, Counter[str]]) -> None:
    """Refuse labels that cannot be classes. `groups` are the `spellings` of every row's label."""
    labels, n_rows = list(groups), sum(counts.total() for counts in groups.values())
    if len(labels) < 2:
        names = [counts.most_common(1)[0][0] for counts in groups.values()]
        raise UserError(f"Every row has the label {listed(names)}. A classifier needs two labels or more.")
    fractional = sum(number % 1 > 0 for number in map(number_in, labels))
    if len(labels) > min(MOST_CLASSES, max(20, n_rows // 3)) or fractional > MOST_FRACTIONAL_CLASSES:
        raise UserError(
            f"The label takes {len(labels):,} different values in {n_rows:,} rows, so it looks like a "
            "measurement or an identifier. To predict a number, set `task: regression`. "
            "If these are classes, list them in dataset.classes."
        )


def array_labels(title: str, array: np.ndarray, classes: Sequence[str] | None) -> Labels:
    """Labels from numbers, text or one-hot rows. Whole numbers may stand for `classes` by position."""
    if array.ndim == 2 and array.shape[1] == 1:
        array = array[:, 0]
    elif array.ndim == 2 and np.isin(array, (0, 1)).all() and (array.sum(axis=1) == 1).all():
        array = array.argmax(axis=1)
    if array.ndim != 1:
        raise UserError(
            f"{title} has shape {array.shape}. Give one label for each row, or set `task` to multilabel or "
            "custom."
        )
    if array.dtype.kind == "f" and not np.isfinite(array).all():
        row = int(np.isfinite(array).argmin())
        raise UserError(f"{title}[{row}] is {array[row]}, which is no label. Remove the row.")
    return Labels(*label_texts(array, classes), lambda row: f"{title}[{row}]")


def label_texts(array: np.ndarray, classes: Sequence[str] | None) -> tuple[list[str], np.ndarray]:
    """Each label that occurs, as text, and each row's position among them."""
    values, codes = np.unique(array, return_inverse=True)
    texts = [v.decode(errors="replace") if isinstance(v, bytes) else str(v) for v in values.tolist()]
    if classes and array.dtype.kind in "biuf" and math.inf in map(number_in, classes):
        names = dict(enumerate(classes))
        texts = [names.get(value, text) for value, text in zip(values.tolist(), texts, strict=True)]
    return texts, codes
