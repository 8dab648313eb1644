"""Choose a dataset's classes, and leave out the rows whose label is too rare to be saved with the model."""

import json
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import torch

from trainables.basics.spelling import in_order, listed, spellings
from trainables.config.task import Task
from trainables.datasets.labels import Labels, check_labels, find_classes, merge_warnings
from trainables.datasets.sharing import Sharing
from trainables.datasets.splits import Split
from trainables.datasets.storage import Selection, source_of
from trainables.errors import UserError
from trainables.problems.counts import ask_if_counts
from trainables.rows import Rows

# Leaving out more than this share of the rows would change the problem, and flatter its scores.
MOST_LEFT_OUT = 0.02


@dataclass(frozen=True)
class Classes:
    """The classes, and the targets of each source: "train", and any separate "val" and "test".

    `kept` masks the rows of each source that has some with no class. Their targets are 0, and are never used.
    """

    names: tuple[str, ...]
    targets: dict[str, np.ndarray]
    warnings: tuple[str, ...] = ()
    kept: dict[str, np.ndarray] = field(default_factory=dict)
    scale: tuple[float, float] | None = None  # by which a regression's targets were scaled

    def sets(self, chosen: Split, sources: Mapping[str, Rows]) -> tuple[Rows, Rows, Rows | None]:
        """The training, validation and test rows that have a class."""

        def with_class(rows: Rows) -> Rows:
            source = source_of(rows)
            kept = next((mask for key, mask in self.kept.items() if sources[key] is source), None)
            if kept is None:
                return rows
            positions = rows.positions if isinstance(rows, Selection) else torch.arange(len(rows))
            return Selection(source, positions[torch.from_numpy(kept)[positions]])

        train, val, test = chosen.apply(sources)
        train, val, test = with_class(train), with_class(val), None if test is None else with_class(test)
        if not len(train) or not len(val):
            raise UserError(
                f"No {'validation' if len(train) else 'training'} row has one of the classes, "
                f"{listed(self.names)}. List every label in dataset.classes."
            )
        return train, val, test if test is not None and len(test) else None


def choose_classes(
    task: Task,
    labels: Mapping[str, Labels],
    chosen: Split,
    declared: tuple[str, ...] | None,
    sharing: Sharing | None,
) -> Classes:
    """The declared classes, or else the labels that enough held-out rows share.

    `sharing` counts the held-out rows of "train" in order, and then the rows of each other source.
    Without it, every label but that of a single training row is a class.
    """
    others = [each for key, each in labels.items() if key != "train"]
    if declared or sharing is None:
        names, warnings = (declared, []) if declared else find_classes(labels["train"], chosen.pool, others)
        return Classes(names, {key: each.targets(names) for key, each in labels.items()}, tuple(warnings))
    everywhere = _spellings(labels)
    if task.task is None:
        ask_if_counts(list(everywhere), may_be_codes=task.dataset.label is None)
    check_labels(everywhere)
    names = in_order(shared_labels(labels, chosen, sharing))
    return leaving_out_others(labels, names, sharing.min_count, merge_warnings(everywhere))


def shared_labels(labels: Mapping[str, Labels], chosen: Split, sharing: Sharing) -> list[str]:
    main = labels["train"]
    texts, codes = list(main.texts), [np.delete(main.codes, chosen.pool)]
    for key, each in labels.items():
        if key != "train":
            codes.append(each.codes.astype(np.int64) + len(texts))
            texts += each.texts
    return list(sharing.texts(texts, np.concatenate(codes)).values())


def leaving_out_others(
    labels: Mapping[str, Labels], names: tuple[str, ...], min_count: int, warnings: Sequence[str] = ()
) -> Classes:
    """These classes, if the rows with another label are few. Each row's own label decides if it is kept."""
    found = {key: each.positions(names) for key, each in labels.items()}
    kept = {key: targets >= 0 for key, targets in found.items() if (targets < 0).any()}
    if not kept:
        return Classes(names, found, tuple(warnings))
    rare = sum((labels[key].counts(~mask) for key, mask in kept.items()), Counter[str]())
    rare_names = in_order(counts.most_common(1)[0][0] for counts in spellings(rare).values())
    cause = (
        f"Fewer than {min_count} held-out rows, or people, have the label {listed(rare_names)}. A model "
        "saves its classes, so such a label would give those rows away."
    )
    declaration = json.dumps(in_order([*names, *rare_names]), ensure_ascii=False)
    n_rows = sum(map(len, found.values()))
    if len(names) < 2 or rare.total() > max(min_count, MOST_LEFT_OUT * n_rows):
        raise UserError(
            f"{cause} Without it, {rare.total():,} of the {n_rows:,} rows would be lost. "
            f"If the labels are no secret, declare them under `dataset`:\n  classes: {declaration}"
        )
    key = next(iter(kept))
    warning = (
        f"{cause} Rows with it are left out: {rare.total():,}, the first at "
        f"{labels[key].place(int(kept[key].argmin()))}. To keep them, set dataset.classes to {declaration}."
    )
    return Classes(names, {key: each.clip(0) for key, each in found.items()}, (*warnings, warning), kept)


def _spellings(labels: Mapping[str, Labels]) -> dict[str, Counter[str]]:
    return spellings(sum((each.counts() for each in labels.values()), Counter[str]()))
