"""Find training rows that are also validation or test rows, or that a sweep on another file has seen."""

import filecmp
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from trainables.config.dataset import DatasetSpec
from trainables.config.task import Task
from trainables.datasets.data import Data
from trainables.datasets.files import existing
from trainables.datasets.folders import files_under, set_folders
from trainables.datasets.loading import load
from trainables.datasets.matching import NEARLY_ALL, Hasher, Match, match
from trainables.datasets.origins import origins, with_same_draws
from trainables.datasets.persons import ungrouped
from trainables.datasets.row_hashes import Hashes
from trainables.datasets.storage import Selection, source_of
from trainables.datasets.tables.comparison import Comparison
from trainables.datasets.tables.reader import FORMAT_KEYS, read_sheets
from trainables.errors import UserError
from trainables.rows import Rows

CAVEAT = "Some validation or test rows are also training rows, and ε does not hold for those."
PERSON_CAVEAT = (
    "Some people have both training rows and validation or test rows, and ε does not hold for them."
)
IDENTIFIER_CAVEAT = (
    "Some identifiers occur both in training rows and in validation or test rows. ε does not hold for a "
    "person who has rows in both."
)


@dataclass(frozen=True)
class Overlap:
    """What to tell the owner of the data about the held-out sets that they supplied.

    Attributes:
        copy: If one is the training rows over again, lies inside them, or contains them.
        partial: For "validation" and "test", if the set shares more rows with them than chance explains,
            or any person.
        identifiers: For each identifier column that has a value in both, whatever the rest of those rows.
    """

    copy: str | None = None
    partial: dict[str, str] = field(default_factory=dict)
    identifiers: tuple[str, ...] = ()

    def noted(self, data: Data) -> Data:
        """The same rows, with the warnings and the caveat that follow. A copy is the caller's to report."""
        caveats = [IDENTIFIER_CAVEAT] if self.identifiers else []
        if self.copy or self.partial:
            caveats.append(PERSON_CAVEAT if data.people else CAVEAT)
        warnings = (*data.warnings, *self.identifiers, *self.partial.values())
        return replace(data, warnings=warnings, caveats=(*data.caveats, *caveats)) if caveats else data


def find_overlap(task: Task, data: Data) -> Overlap:
    """Compare the rows as they are encoded for the model, so that it does not matter how they were saved.

    Encoded rows can be too coarse to tell, so a table's cells and a `Dataset`'s indices are compared too.
    """
    spec = task.dataset
    if spec.name:
        return Overlap()
    if role := _copied_file(spec):
        return Overlap(_copy_text(spec, role))
    if task.features:  # they are rounded differently from one batch to the next
        data = _load(task, **_image_shape(task, data))
    supplied = _supplied(data)
    if not supplied:
        return Overlap()
    people = _shared_people(spec, data, supplied) if data.people else Overlap()
    if people.copy:
        return people
    training_rows = ungrouped(data.train)
    source = source_of(training_rows)
    positions = (
        training_rows.positions.numpy() if isinstance(training_rows, Selection) else np.arange(len(source))
    )
    steady = with_same_draws(source)
    hasher = Hasher(steady)
    encoded = hasher(steady, data.classes)
    tables = _compared_tables(spec, data) if data.preprocessing["kind"] == "table" else {}
    partial, identifiers = {}, []
    for role, rows in supplied.items():
        found = [_match(encoded, positions, hasher(with_same_draws(rows), data.classes))]
        if table := tables.get(role):
            found.append(_match(table.first, positions, table.second))
            shared = table.shared_identifiers(positions)
            identifiers += [_identifier_text(spec, role, name, count) for name, count in shared.items()]
        if (ours := origins(source)) is not None and (theirs := origins(rows)) is not None:
            found.append(_match_exactly(ours, positions, theirs))
        if any(each.is_copy for each in found):
            return Overlap(_copy_text(spec, role))
        if clear := [each for each in found if each.beyond_chance]:
            most = max(clear, key=lambda each: each.shared - each.expected)
            partial[role] = _partial_text(spec, role, most, len(rows))
    # `_shared_people` has counted the ids of a declared person.
    return Overlap(partial=partial | people.partial, identifiers=() if people.partial else tuple(identifiers))


def _match(source: Hashes, training: np.ndarray, held_out: Hashes) -> Match:
    """`training` has the positions of the training rows in their source, which may be hashed only in part."""
    train = source[training[training < len(source)]]
    found = match(train, held_out)
    # Only part of the file may train, so a copy of it may lie only partly among the training rows.
    if found.shared and len(train) < len(source) and match(source, held_out).is_copy:
        return replace(found, is_copy=True)
    return found


def _match_exactly(source: Hashes, training: np.ndarray, held_out: Hashes) -> Match:
    """The same for hashes that never match by chance."""
    shared = int(np.isin(held_out, source[training]).sum())
    is_copy = (
        bool(shared) and max(np.isin(held_out, source).mean(), np.isin(source, held_out).mean()) >= NEARLY_ALL
    )
    return Match(shared, 0, beyond_chance=bool(shared), is_copy=bool(is_copy))


def _compared_tables(spec: DatasetSpec, data: Data) -> dict[str, Comparison]:
    """The training file beside each other one. They are read again, so that `Data` need not hold cells."""
    assert spec.path is not None
    sheets, _ = read_sheets(spec, spec.path, [])
    inferred = {column["name"] for column in data.summary["columns"] if column["type"] == "identifier"}
    return {
        role: Comparison(sheets["train"], sheets[key], spec, inferred)
        for key, role in (("val", "validation"), ("test", "test"))
        if key in sheets
    }


def _shared_people(spec: DatasetSpec, data: Data, roles: Iterable[str]) -> Overlap:
    """Ids do not match by chance, so one person in both sets is an overlap."""
    training, partial = np.unique(data.people["train"]), {}
    for role in roles:
        held_out = np.unique(data.people["val" if role == "validation" else "test"])
        shared = len(np.intersect1d(training, held_out, assume_unique=True))
        text = (
            f"Of the {len(held_out):,} people with {_rows_in(spec, role)}, {shared:,} also have training "
            f"rows, by {spec.person!r}. ε does not hold for a person who is in both sets. Keep each person's "
            "rows in one file, or give just one file to have some people held out."
        )
        if shared >= NEARLY_ALL * min(len(training), len(held_out)):
            return Overlap(text)
        if shared:
            partial[role] = text
    return Overlap(partial=partial)


def shares_rows(task: Task, other: Path) -> bool:
    """Whether a file or folder has more of the rows in `dataset.path` than chance explains.

    False if it cannot be read as rows of the same kind.
    """
    with suppress(OSError, ValueError, UserError):
        return any(found.beyond_chance for found in _matches(task, existing(other)))
    return False


def same_content(one: Path, other: Path) -> bool:
    """One file or folder under two names, or an exact copy."""
    if one.samefile(other):
        return True
    if not (one.is_dir() and other.is_dir()):
        return filecmp.cmp(one, other, shallow=False)
    ones, others = ([file.relative_to(folder) for file in files_under(folder)] for folder in (one, other))
    return ones == others and all(filecmp.cmp(one / name, other / name, shallow=False) for name in ones)


def _copied_file(spec: DatasetSpec) -> str | None:
    """The set whose file has the training file's very bytes."""
    if spec.path is None:
        return None
    train, held_out = existing(spec.path), {"val": spec.validation_path, "test": spec.test_path}
    if train.is_dir():
        held_out |= set_folders(train, spec.validation_path, spec.test_path)
        train = held_out.pop("train") or train
    for key, path in held_out.items():
        if path and same_content(train, existing(path)):
            return "validation" if key == "val" else "test"
    return None


def _supplied(data: Data) -> dict[str, Rows]:
    """The held-out sets that were not drawn from the training rows' source."""
    sets = {"validation": None if data.val is data.test else data.val, "test": data.test}
    main = source_of(ungrouped(data.train))
    return {role: rows for role, rows in sets.items() if rows is not None and source_of(rows) is not main}


def _load(task: Task, **changes: Any) -> Data:
    """The task's rows without features, and with these changes to its dataset."""
    dataset = task.dataset.model_copy(update=changes)
    return load(task.model_copy(update={"dataset": dataset}), features="none")


def _image_shape(task: Task, data: Data) -> dict[str, Any]:
    """The keys that make a folder's images come out in the shape that they have in `data`."""
    if task.dataset.path is None or task.dataset.label or not existing(task.dataset.path).is_dir():
        return {}
    channels, *size = data.preprocessing["shape"]
    return {"channels": channels, "image_size": tuple(size)}


def _match_encoded(ours: Data, theirs: Data, rows: Rows) -> Match:
    hasher = Hasher(source := source_of(ours.train))
    return match(hasher(source, ours.classes), hasher(rows, theirs.classes))


def _matches(task: Task, other: Path) -> Iterator[Match]:
    """One file's rows against each of the other's sets, all in one encoding, and a table's also as cells."""
    assert task.dataset.path is not None
    path = existing(task.dataset.path)
    unsplit: dict[str, Any] = dict.fromkeys(("validation_path", "test_path", "train_rows", "split_rows"))
    unsplit["test_size"] = 0
    if person := task.dataset.person:  # rows are compared without their ids, which one file may lack
        unsplit |= {"person": None, "ignore": (*task.dataset.ignore, person)}
    task = task.only_task().model_copy(
        update={"dataset": task.dataset.model_copy(update=unsplit), "validation": None}
    )
    task = task.model_copy(update={"metric": "loss", "class_weights": None})
    if task.dataset.label is not None:
        # A table lends its encoding to its validation file. The format may be declared for only one of the
        # two, and only one may have a column that the model ignores.
        for keys in ({}, dict.fromkeys(FORMAT_KEYS)):
            for main, second in ((path, other), (other, path)):
                with suppress(UserError):
                    changes = {"path": main, "validation_path": second, **keys}
                    data = _load(task, **changes)
                    yield _match_encoded(data, data, data.val)
                    table = _compared_tables(task.dataset.model_copy(update=changes), data)["validation"]
                    yield match(table.first, table.second)
                    return
    elif path.is_dir() == other.is_dir():
        ours = _load(task)
        encoding = {key: tuple(ours.preprocessing[key]) for key in ("mean", "std")}
        theirs = _load(task, path=other, classes=None, **encoding, **_image_shape(task, ours))
        if theirs.input_shape == ours.input_shape:
            for rows in (source_of(theirs.train), *_supplied(theirs).values()):
                yield _match_encoded(ours, theirs, rows)


def _rows_in(spec: DatasetSpec, role: str) -> str:
    path = spec.validation_path if role == "validation" else spec.test_path
    return f"{role} rows in {path.name if path else spec.title}"


def _copy_text(spec: DatasetSpec, role: str) -> str:
    return (
        f"The {_rows_in(spec, role)} are the training rows, or one set holds nearly all of the other. What "
        f"is taken from {role} rows has no noise, so ε would not hold. Give other rows, or leave them out "
        "to have some held out."
    )


def _identifier_text(spec: DatasetSpec, role: str, name: str, count: int) -> str:
    return (
        f"Of the values of {name!r} among the {_rows_in(spec, role)}, {count:,} also occur in training rows. "
        "ε does not hold for a person who is in both sets. Keep each person's rows in one file."
    )


def _partial_text(spec: DatasetSpec, role: str, found: Match, total: int) -> str:
    chance = f", where chance would explain about {found.expected:,}" if found.expected else ""
    return (
        f"Of the {total:,} {_rows_in(spec, role)}, {found.shared:,} matched a training row{chance}. "
        "ε does not hold for a row that is in both sets. Remove those from one of them."
    )
