"""Everything that can be checked before Ray starts: the file, the data, the model and the space."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from importlib.metadata import version
from typing import Any, TypeVar

import numpy as np
import torch

from search_spaces.document import Document
from search_spaces.entries import Choice
from search_spaces.space import Space, ends, split
from search_spaces.sweep_file import SweepFile
from trainables import datasets
from trainables.basics.devices import on_cpu
from trainables.basics.notices import collected
from trainables.config.dataset import BY_POSITION
from trainables.config.task import Task
from trainables.datasets.overlap import find_overlap
from trainables.datasets.storage import targets_of
from trainables.errors import UserError
from trainables.gradients import Gradients
from trainables.models.build import build_model, model_title, source_fingerprint
from trainables.models.evaluation import evaluate
from trainables.problems.metrics import METRICS
from trainables.rows import TensorRows
from tuner.formatting import delta_warnings
from tuner.search.strategies import check_sampler
from tuner.storage.manifest import Facts, Manifest

T = TypeVar("T", bound=Task)

_LIBRARIES = ("d2p2-tune", "numpy", "opacus", "optuna", "ray", "scipy", "torch")


@dataclass(frozen=True)
class Prepared:
    manifest: Manifest
    data: datasets.Data
    warnings: tuple[str, ...]


@on_cpu()
def prepare(sweep: SweepFile, document: Document) -> Prepared:
    data = datasets.load(sweep, features="lazy")  # to compute them all is the workers' job
    overlap = find_overlap(sweep, data)
    data = overlap.noted(data)
    n = len(data.train)
    # Of the models that the space holds, the smallest bounds p.
    slow: list[str] = []
    sizes = min((layer_sizes(sweep, data, arguments, slow) for arguments in model_arguments(sweep)), key=sum)
    facts = Facts(
        n=n,
        layer_sizes=list(sizes),
        classes=list(data.classes),
        model=model_title(sweep, data),
        fingerprint=data.fingerprint,
        model_fingerprint=source_fingerprint(sweep),
        caveats=list(data.caveats),
        **_validation_facts(sweep, data),
    )
    space = Space.of(sweep, document, n, facts.d)
    manifest = Manifest(sweep, space, facts, versions())
    unused = [name for name in sweep.space.given() if name not in space.entries]
    warnings = [*data.warnings, *dict.fromkeys(slow), *delta_warnings(sweep.delta, n)]
    warnings += format_warnings(sweep, data)
    if overlap.copy:
        warnings.append(f"{overlap.copy} `d2p2 train` will refuse this sweep's configs.")
    if sweep.rehearse and not sweep.dataset.name:
        warnings.append(
            "A rehearsal is hardly private, so the sweep as a whole will have a very large ε, or none. Use "
            "`rehearse` only on public or proxy data."
        )
    if sweep.sampler:
        check_sampler(manifest)
    warnings += [f"space.{name} has no effect with these methods and clipping rules." for name in unused]
    return Prepared(manifest, data, tuple(warnings))


def _validation_facts(sweep: SweepFile, data: datasets.Data) -> dict[str, Any]:
    if sweep.search in ("private", "budgeted"):
        return {}  # their folders may be published, and no ε covers these figures
    targets = targets_of(data.val)
    guesses = data.problem.guesses(targets)
    baseline = METRICS[sweep.metric].score(guesses) if guesses else math.nan
    facts: dict[str, Any] = {
        "baseline": baseline if math.isfinite(baseline) else None,
        "class_rows": list(data.problem.count_targets(targets).values())
        if sweep.kind == "classification"
        else None,
    }
    if data.people:
        _, counts = np.unique(data.people["val"], return_counts=True)
        facts["rows_per_person"] = float(np.average(counts, weights=counts))
    return facts


def versions() -> dict[str, str]:
    return {name: version(name) for name in _LIBRARIES}


def with_split(task: T, data: datasets.Data) -> T:
    """The task with its split pinned, so that a row more or less moves no other row between the sets."""
    return task.model_copy(
        update={"dataset": task.dataset.model_copy(update={"split_rows": data.split_rows})}
    )


def format_warnings(task: Task, data: datasets.Data) -> list[str]:
    """What the user can do about a split by position, and about the first format's other defaults."""
    if task.dataset.name:
        return []
    found = [BY_POSITION] if BY_POSITION in data.caveats else []
    if task.dataset.split_key is None and task.dataset.person:
        found.append(
            "Format 1 may save the values of single held-out people with the model. To mend that, start a "
            "new sweep, or train with --set format=2."
        )
    elif task.dataset.split_key is None:
        found.append(
            "Format 1 splits rows by position, and may save the values of single held-out rows with the "
            "model. To mend both, start a new sweep, or train with --set format=2."
        )
    elif found:
        found[0] += " The factory's rows differ each time that they are read: have it return its own sets."
    return found


def model_arguments(sweep: SweepFile) -> Iterator[dict[str, Any]]:
    """The first value of every searched argument, and then each other value or end in its place."""
    entries = split(sweep.space.given())[1]
    options = {name: e.values if isinstance(e, Choice) else ends(e) for name, e in entries.items()}
    first = {name: values[0] for name, values in options.items()}
    yield first
    for name, values in options.items():
        yield from (first | {name: value} for value in values[1:8])


def layer_sizes(
    sweep: SweepFile, data: datasets.Data, arguments: dict[str, Any], warnings: list[str]
) -> tuple[int, ...]:
    """Build a model, and refuse it now if it cannot be trained privately or does not fit the rows."""
    with torch.random.fork_rng(devices=[]):
        model = build_model(sweep, data, arguments)
    rows = TensorRows(*data.val.take(torch.arange(min(2, len(data.val)))))
    try:
        evaluate(model, rows, data.problem)
    except UserError:
        raise
    except Exception as error:
        raise UserError(
            f"The model {model_title(sweep, data)} fails on rows of shape {data.input_shape}: "
            f"{type(error).__name__}: {error}"
        ) from error
    speed = sweep.speed.model_copy(
        update={"precision": "float32"}
    )  # what suits this CPU says nothing of a trial's
    gradients = Gradients(model, loss=data.problem.loss, speed=speed)
    # The checks that need a row's shape run with the first gradient.
    with collected(warnings):
        gradients.clipped(rows, torch.arange(1), torch.ones_like)
    return gradients.layer_sizes
