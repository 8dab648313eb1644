"""A dataset as it was understood."""

from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
import torch

from trainables.basics.packing import Packing
from trainables.datasets.persons import PersonRows, ungrouped
from trainables.datasets.storage import source_of, tensors_of, with_source
from trainables.problems.classification import Classification
from trainables.problems.problem import Problem
from trainables.rows import Rows

# The rest is for per-sample gradients, and for other trials on the same GPU.
RESIDENT_SHARE = 0.25


@dataclass(frozen=True)
class Reading:
    """What a reader returns: the three sets, before any features."""

    train: Rows
    val: Rows
    test: Rows | None
    classes: tuple[str, ...]
    preprocessing: dict[str, Any]
    columns: tuple[dict[str, str], ...] = ()
    warnings: tuple[str, ...] = ()
    classes_found: bool = False  # among the rows, and not given by the user or the dataset
    caveats: tuple[str, ...] = ()
    split_rows: int | None = None
    people: dict[str, np.ndarray] = field(default_factory=dict)  # as in `Data`
    scale: tuple[float, float] | None = None  # by which a regression's targets were scaled
    packing: Packing | None = None


@dataclass(frozen=True)
class Data:
    """Rows ready for a model. Get them from `load`.

    Attributes:
        train: The rows that ε protects. `take(indices)` gives their inputs and targets. With
            `dataset.person` each item is a person, with several rows. Either way, its length is n.
        val: The validation rows.
        test: The test rows, if there are any.
        input_shape: The shape of one row's input.
        classes: The labels, in the order of the targets.
        fingerprint: A hash of all the rows. It could confirm a guess at them, so do not publish it.
        warnings: What the owner of the data should know.
        summary: The counts and column types that `d2p2 plan` shows.
        preprocessing: How a row becomes an input. None of it was taken from the training rows.
        classes_found: Whether the classes came from the rows, and not from the user or the dataset.
        caveats: What weakens ε on these rows. It goes in statements, so it quotes and counts no row.
        split_rows: What `dataset.split_rows` should be from now on, if the rows were split by their hashes.
        people: With `dataset.person`, a number for the person of each row of "train", "val" and any "test".
        packing: If a row has several inputs, such as tokens and their mask, where each is in its one tensor.
        posed: The kind of problem, with its loss. By default, classification.
    """

    train: Rows
    val: Rows
    test: Rows | None
    input_shape: tuple[int, ...]
    classes: tuple[str, ...]
    fingerprint: str
    warnings: tuple[str, ...]
    summary: dict[str, Any]
    preprocessing: dict[str, Any]
    classes_found: bool = False
    caveats: tuple[str, ...] = ()
    split_rows: int | None = None
    people: dict[str, np.ndarray] = field(default_factory=dict)
    packing: Packing | None = None
    posed: Problem | None = None

    @property
    def problem(self) -> Problem:
        return self.posed or Classification(self.classes)

    def to(self, device: torch.device | str) -> Self:
        """These rows on `device` if they fit with room to spare. If not, they stay where they are."""
        device = torch.device(device)
        sets = {key: rows for key in ("train", "val", "test") if (rows := getattr(self, key)) is not None}
        sets["train"] = ungrouped(self.train)
        sources: dict[int, Any] = {id(source_of(rows)): source_of(rows) for rows in sets.values()}
        size = sum(tensor.nbytes for source in sources.values() for tensor in tensors_of(source).values())
        if device.type == "cuda" and size > RESIDENT_SHARE * torch.cuda.mem_get_info(device.index)[0]:
            return self
        for key, source in sources.items():
            if tensors := tensors_of(source):
                sources[key] = replace(
                    source, **{name: tensor.to(device) for name, tensor in tensors.items()}
                )
        moved: dict[str, Any] = {
            key: with_source(rows, sources[id(source_of(rows))]) for key, rows in sets.items()
        }
        if isinstance(self.train, PersonRows):
            moved["train"] = PersonRows(moved["train"], self.train.people)
        return replace(self, **moved)
