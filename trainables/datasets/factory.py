"""Read rows from the user's own function. They are used as they come, with no scaling."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Literal, NamedTuple

import numpy as np
import torch
from torch import Tensor

from trainables.basics import user_code
from trainables.basics.packing import Packing
from trainables.basics.spelling import listed
from trainables.config.dataset import FACTORY_DRAWS
from trainables.config.schema import Record, when_used
from trainables.config.task import Task
from trainables.datasets import row_hashes
from trainables.datasets.classes import Classes, choose_classes, leaving_out_others, shared_labels
from trainables.datasets.data import Reading
from trainables.datasets.digest import is_repeatable
from trainables.datasets.factory_sets import FactorySet, Relabelled, set_of
from trainables.datasets.labels import array_labels
from trainables.datasets.sharing import Sharing
from trainables.datasets.splits import SET_NAMES, Split, split
from trainables.datasets.storage import targets_of
from trainables.datasets.targets import other_targets
from trainables.errors import UserError, did_you_mean
from trainables.gradients.independence import OWN_GENERATOR, generator_states, has_own_generator, seeded
from trainables.rows import Rows, TensorRows

# The modules, and the calls of their functions, that have drawn random numbers. Python imports a file once,
# and a factory may keep its result, so that can be seen only the first time.
_HAVE_DRAWN: set[str] = set()


class Returned(NamedTuple):
    """What a factory returned for each set, its names for the classes, and what weakens ε on its rows."""

    sets: dict[str, Any]
    names: tuple[str, ...] | None
    caveats: tuple[str, ...]


class Given(Record):
    """Rows of `shape`, which the user has prepared."""

    kind: Literal["given"] = "given"
    shape: tuple[int, ...]
    dtype: str
    packing: Packing | None = when_used(None)
    max_length: int | None = when_used(None)


@dataclass(frozen=True)
class OnDemand:
    """Rows that are never all in memory, so each batch is checked as it is read."""

    rows: Rows
    title: str
    n_classes: int | None = None
    has_classes: bool = True  # whether each target must be a class's number

    def __len__(self) -> int:
        return len(self.rows)

    def take(self, indices: Tensor) -> tuple[Tensor, Tensor]:
        with user_code.blamed_on(f"Reading (input, label) pairs from {self.title}"):
            inputs, targets = self.rows.take(indices)
        if not self.has_classes:
            return single_precision(inputs), targets
        if not isinstance(targets, Tensor) or targets.numel() != len(indices):
            raise UserError(
                f"Each row of {self.title} must have one label: a word, or a class number counted from 0. "
                "For other targets, set `task` to regression, multilabel or custom."
            )
        targets = targets.reshape(-1)
        wrong = (targets != targets.long()) | (targets < 0)
        if self.n_classes:
            wrong |= targets >= self.n_classes
        if wrong.any():
            first = int(wrong.byte().argmax())
            raise UserError(
                f"Row {int(indices[first])} of {self.title} has the label {targets[first].item()}, which is "
                "not a class's number. Count classes from 0, and list them all in dataset.classes."
            )
        return single_precision(inputs), targets.long()


def read_factory(task: Task, reference: str) -> Reading:
    title = task.dataset.title
    given, names, caveats = call_factory(task, reference)
    declared = task.dataset.classes or names
    parts = {key: _part(task, f"the {key} set of {title}", value) for key, value in given.items()}
    sets = {key: part.rows for key, part in parts.items()}
    caveats += _check_generators(task, sets)
    main, packing = sets["train"], parts["train"].packing
    chosen = split(
        task, len(main), lambda: _hashes(task, main), has_val="val" in sets, has_test="test" in sets
    )
    sharing = Sharing.of(task.dataset)
    has_words = any(part.has_words for part in parts.values())
    if task.kind == "classification" and not has_words and not all(part.is_held for part in parts.values()):
        sets, classes = _on_demand(title, sets, chosen, declared, sharing)
    else:
        sets, classes = _with_targets(task, parts, chosen, declared, sharing)
    if names and not task.dataset.classes and sharing and task.kind == "classification":
        classes = replace(classes, warnings=(*classes.warnings, *_rare_names(classes, chosen, sets, sharing)))

    train, val, test = classes.sets(chosen, sets)
    samples = [rows.take(torch.tensor([0]))[0][0] for rows in (val, train, test) if rows is not None]
    forms = {(tuple(row.shape), str(row.dtype).removeprefix("torch.")) for row in samples}
    if len(forms) > 1 or any(part.packing != packing for part in parts.values()):
        raise UserError(f"The sets of {title} differ in shape or type: {sorted(forms)}. Prepare them alike.")
    ((shape, dtype),) = forms
    detail = f"{'×'.join(map(str, shape))} {dtype}, as given"
    if packing:
        detail = (
            ", ".join(part.name or f"input {at}" for at, part in enumerate(packing.parts, 1)) + ", as given"
        )
    return Reading(
        train,
        val,
        test,
        classes=classes.names,
        preprocessing=Given(
            shape=shape, dtype=dtype, packing=packing, max_length=task.dataset.max_length
        ).model_dump(mode="json"),
        columns=({"name": "input", "type": "tensor", "detail": detail},),
        warnings=(*classes.warnings, *caveats),
        classes_found=declared is None and task.kind == "classification",
        scale=classes.scale,
        packing=packing,
        caveats=(*chosen.caveats, *caveats),
        split_rows=chosen.round_rows,
    )


def call_factory(task: Task, reference: str) -> Returned:
    title = task.dataset.title
    # A factory that shuffles must give every process the same rows. Any seeding of its own is undone.
    with seeded(torch.device("cpu")):
        before = generator_states()
        function = user_code.find(reference)
        module = getattr(function, "__module__", reference)
        call = repr((module, reference, task.dataset.args))
        if generator_states() != before:
            _HAVE_DRAWN.add(module)
        result = user_code.call(function, title, task.dataset.args, {})
        if generator_states() != before:
            _HAVE_DRAWN.add(call)
    given, names = _sets(title, result)
    caveats = (FACTORY_DRAWS,) if {module, call} & _HAVE_DRAWN else ()
    return Returned(given, None if names is None else tuple(map(str, names)), caveats)


def _check_generators(task: Task, sets: Mapping[str, Rows]) -> tuple[str, ...]:
    """Refuse a `Dataset` with a generator of its own. Format 1 still runs, and gets a caveat."""
    for key, rows in sets.items():
        title = f"the {key} set of {task.dataset.title}"
        if not isinstance(rows, TensorRows) and has_own_generator(
            OnDemand(rows, title, has_classes=task.kind == "classification")
        ):
            if task.dataset.min_count:
                raise UserError(f"Cannot use {title}. {OWN_GENERATOR}")
            return (OWN_GENERATOR,)
    return ()


def _hashes(task: Task, rows: Rows) -> row_hashes.Hashes | None:
    """None for rows with random augmentation, which have no one content to hash."""
    if not isinstance(rows, TensorRows):
        rows = OnDemand(
            rows, f"the train set of {task.dataset.title}", has_classes=task.kind == "classification"
        )
    if not is_repeatable(rows):
        return None
    # That tried a sample, which misses an augmentation that changes few rows.
    with seeded(torch.device("cpu")):
        before = generator_states()
        hashes = row_hashes.of_rows(rows)
        is_steady = generator_states() == before or np.array_equal(hashes, row_hashes.of_rows(rows))
    return hashes if is_steady else None


def _sets(title: str, result: Any) -> tuple[dict[str, Any], Any]:
    """What the factory returned for each set, and its names for the classes, if any."""
    if not isinstance(result, Mapping):
        result = {"train": result}
    for key in result:
        if key != "classes" and key not in SET_NAMES:
            hint = did_you_mean(str(key), ["train", "validation", "test", "classes"])
            raise UserError(f"{title} returned a dict with the key {key!r}. {hint}")
    sets = {SET_NAMES[key]: value for key, value in result.items() if key != "classes" and value is not None}
    if "train" not in sets:
        raise UserError(
            f"{title} returned no training rows. Return (inputs, labels), a Dataset, or a dict of them."
        )
    return sets, result.get("classes", getattr(sets["train"], "classes", None))


def _part(task: Task, title: str, value: Any) -> FactorySet:
    part = set_of(title, value, task.dataset.max_length)
    if not len(part.rows):
        raise UserError(f"There are no rows in {title}.")
    return part


def _with_targets(
    task: Task,
    parts: dict[str, FactorySet],
    chosen: Split,
    declared: tuple[str, ...] | None,
    sharing: Sharing | None,
) -> tuple[dict[str, Rows], Classes]:
    """Every label is read, and each set is given the targets that follow from them."""
    title, values = task.dataset.title, {key: part.labels() for key, part in parts.items()}
    if task.kind == "classification":
        labels = {key: array_labels(f"{title}, {key} labels", each, declared) for key, each in values.items()}
        classes = choose_classes(task, labels, chosen, declared, sharing)
    else:
        classes = other_targets(task, values, chosen, declared)
    checked: dict[str, Rows] = {}
    for key, part in parts.items():
        targets = torch.from_numpy(classes.targets[key])
        if not isinstance(part.rows, TensorRows):
            checked[key] = OnDemand(Relabelled(part.rows, targets), part.title, has_classes=False)
            continue
        inputs = single_precision(part.rows.inputs.cpu())
        finite = inputs.isfinite().reshape(len(inputs), -1).all(dim=1)
        if not finite.all():
            raise UserError(
                f"{title}, {key} inputs[{int(finite.byte().argmin())}] holds NaN or an infinity. "
                "Replace it with a constant."
            )
        checked[key] = TensorRows(inputs, targets)
    return checked, classes


def _rare_names(classes: Classes, chosen: Split, sets: dict[str, Rows], sharing: Sharing) -> list[str]:
    """A factory's list of classes may have come from its rows, and is saved with the model."""
    _, *held_out = classes.sets(chosen, sets)
    targets = torch.cat([targets_of(rows) for rows in held_out if rows is not None])
    counts = targets.bincount(minlength=len(classes.names)).tolist()
    rare = [name for name, count in zip(classes.names, counts, strict=True) if count < sharing.min_count]
    if not rare:
        return []
    return [
        f"The factory names the class {listed(rare)}, which fewer than {sharing.min_count} held-out rows "
        "have. It is saved with the model, so if the factory took it from the rows, it gives them away. "
        "Leave those rows out there, or list the classes in dataset.classes if they are no secret."
    ]


def _on_demand(
    title: str,
    sets: dict[str, Rows],
    chosen: Split,
    declared: tuple[str, ...] | None,
    sharing: Sharing | None,
) -> tuple[dict[str, Rows], Classes]:
    """Undeclared classes are numbered up to the highest label that enough held-out rows have."""

    def checked(n_classes: int | None) -> dict[str, Rows]:
        return {key: OnDemand(rows, f"the {key} set of {title}", n_classes) for key, rows in sets.items()}

    if declared is not None:
        return checked(len(declared)), Classes(declared, {})
    unchecked = checked(None)
    if sharing is None:
        names = _numbered(int(targets_of(chosen.apply(unchecked)[1]).max()))
        return checked(len(names)), Classes(names, {})
    labels = {
        key: array_labels(f"{title}, {key} labels", targets_of(rows).cpu().numpy(), None)
        for key, rows in unchecked.items()
    }
    names = _numbered(max(map(int, shared_labels(labels, chosen, sharing)), default=0))
    return unchecked, leaving_out_others(labels, names, sharing.min_count)


def _numbered(highest: int) -> tuple[str, ...]:
    return tuple(map(str, range(max(2, highest + 1))))


def single_precision(inputs: Tensor) -> Tensor:
    return inputs.float() if inputs.is_floating_point() else inputs
