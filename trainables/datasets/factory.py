"""Read rows from the user's own function. They are used as they come, with no scaling."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import IterableDataset

from trainables import user_code
from trainables.config.schema import Record
from trainables.config.task import FACTORY_DRAWS, Task
from trainables.datasets import row_hashes
from trainables.datasets.classes import Classes, choose_classes, leaving_out_others, shared_labels
from trainables.datasets.data import Reading
from trainables.datasets.digest import is_repeatable
from trainables.datasets.labels import array_labels
from trainables.datasets.sharing import Sharing
from trainables.datasets.splits import SET_NAMES, Split, split
from trainables.datasets.storage import targets_of
from trainables.errors import UserError, did_you_mean
from trainables.gradients.independence import OWN_GENERATOR, generator_states, has_own_generator, seeded
from trainables.rows import Rows, TensorRows, as_rows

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


@dataclass(frozen=True)
class OnDemand:
    """Rows that are never all in memory, so each batch is checked as it is read."""

    rows: Rows
    title: str
    n_classes: int | None = None

    def __len__(self) -> int:
        return len(self.rows)

    def take(self, indices: Tensor) -> tuple[Tensor, Tensor]:
        with user_code.blamed_on(f"Reading (input, label) pairs from {self.title}"):
            inputs, targets = self.rows.take(indices)
        are_tensors = isinstance(inputs, Tensor) and isinstance(targets, Tensor)
        if not are_tensors or targets.numel() != len(indices):
            raise UserError(f"Each row of {self.title} must be a tensor and a class number, counted from 0.")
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
    sets = {key: _rows(f"the {key} set of {title}", value) for key, value in given.items()}
    caveats += _check_generators(task, sets)
    main = sets["train"]
    chosen = split(
        task, len(main), lambda: _hashes(title, main), has_val="val" in sets, has_test="test" in sets
    )
    held = {key: rows for key, rows in sets.items() if isinstance(rows, TensorRows)}
    sharing = Sharing.of(task.dataset)
    if len(held) == len(sets):
        sets, classes = _in_memory(title, held, chosen, declared, sharing)
    else:
        sets, classes = _on_demand(title, sets, chosen, declared, sharing)

    train, val, test = classes.sets(chosen, sets)
    samples = [rows.take(torch.tensor([0]))[0][0] for rows in (val, train, test) if rows is not None]
    forms = {(tuple(row.shape), str(row.dtype).removeprefix("torch.")) for row in samples}
    if len(forms) > 1:
        raise UserError(f"The sets of {title} differ in shape or type: {sorted(forms)}. Prepare them alike.")
    ((shape, dtype),) = forms
    detail = f"{'×'.join(map(str, shape))} {dtype}, as given"
    return Reading(
        train,
        val,
        test,
        classes=classes.names,
        preprocessing=Given(shape=shape, dtype=dtype).model_dump(mode="json"),
        columns=({"name": "input", "type": "tensor", "detail": detail},),
        warnings=(*classes.warnings, *caveats),
        classes_found=declared is None,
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
        if not isinstance(rows, TensorRows) and has_own_generator(OnDemand(rows, title)):
            if task.dataset.min_count:
                raise UserError(f"Cannot use {title}. {OWN_GENERATOR}")
            return (OWN_GENERATOR,)
    return ()


def _hashes(title: str, rows: Rows) -> row_hashes.Hashes | None:
    """None for rows with random augmentation, which have no one content to hash."""
    if not isinstance(rows, TensorRows):
        rows = OnDemand(rows, f"the train set of {title}")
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


def _rows(title: str, value: Any) -> Rows:
    rows = rows_of(title, value)
    if not len(rows):
        raise UserError(f"There are no rows in {title}.")
    return rows


def rows_of(title: str, value: Any) -> Rows:
    """Rows from what a factory returned for one set."""
    if isinstance(value, tuple | list) and len(value) == 2 and hasattr(value[0], "shape"):
        with user_code.blamed_on(f"Making tensors of numbers from {title}"):
            inputs, targets = (
                v.detach().cpu() if isinstance(v, Tensor) else torch.tensor(np.asarray(v)) for v in value
            )
        value = TensorRows(inputs, targets)
    elif isinstance(value, tuple | list) and len(value) <= 4 and value and not isinstance(value[0], tuple):
        raise UserError(
            f"Cannot tell which part of {title} is which. "
            'Return a dict: {"train": …, "validation": …, "test": …}.'
        )
    elif isinstance(value, IterableDataset):
        raise UserError(f"Poisson sampling picks rows by index, so {title} cannot be an IterableDataset.")
    return as_rows(value)


def _in_memory(
    title: str,
    sets: dict[str, TensorRows],
    chosen: Split,
    declared: tuple[str, ...] | None,
    sharing: Sharing | None,
) -> tuple[dict[str, Rows], Classes]:
    labels = {
        key: array_labels(f"{title}, {key} labels", rows.targets.cpu().numpy(), declared)
        for key, rows in sets.items()
    }
    classes = choose_classes(labels, chosen, declared, sharing)
    checked: dict[str, Rows] = {}
    for key, rows in sets.items():
        inputs = single_precision(rows.inputs.cpu())
        finite = inputs.isfinite().reshape(len(inputs), -1).all(dim=1)
        if not finite.all():
            raise UserError(
                f"{title}, {key} inputs[{int(finite.byte().argmin())}] holds NaN or an infinity. "
                "Replace it with a constant."
            )
        checked[key] = TensorRows(inputs, torch.from_numpy(classes.targets[key]))
    return checked, classes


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
