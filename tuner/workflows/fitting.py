"""`fit`: from private rows to a model, within one ε. It is a sweep with `search: budgeted`."""

import json
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from search_spaces.document import Document
from search_spaces.sources import PRESETS, open_sweep
from trainables.errors import UserError
from tuner.cluster.options import ClusterOptions
from tuner.console import Progress
from tuner.sweep import Fit
from tuner.workflows.driver import run_document

Source = str | os.PathLike[str] | Mapping[str, Any]


def fit(
    data: Source,
    out: str | os.PathLike[str] | None = None,
    *,
    epsilon: float | None = None,
    label: str | None = None,
    person: str | None = None,
    progress: bool = True,
    address: str | None = None,
    **keys: Any,
) -> Fit:
    """Train a model with one ε for its preprocessing, its tuning, its scores and its weights.

    Run again, an unfinished fit resumes. A finished one is returned as it is, and spends nothing more.

    Args:
        data: A table, an `.npz` file, a folder of images, a built-in dataset or `file.py:function`. Or a
            sweep file, a preset, or a mapping with a sweep file's keys.
        out: The fit's folder; by default `runs/NAME`.
        epsilon: The whole budget, unless the sweep file gives it.
        label: The column to predict, for a table.
        person: The column that says whose a row is. With it, ε protects all of a person's rows together.
        progress: Whether to show progress on standard error. If not, warnings are Python warnings.
        address: The `HOST:PORT` of the head of a Ray cluster that this machine is in, or `auto`.
        **keys: Other keys of a sweep file, such as `metric="auc"` or `delta=1e-6`.

    Returns:
        The model, its noisy score, and the trials that chose it.

    Raises:
        UserError: A setting is invalid, the folder holds something else, or the noisy counts show a fault
            that many rows share.

    Example:
        ```python
        fitted = tuner.fit("patients.csv", "runs/patients", label="outcome", epsilon=3)
        fitted.model.predict("new_patients.csv")
        ```
    """
    settings = [f"{key}={json.dumps(value, default=str, ensure_ascii=False)}" for key, value in keys.items()]
    document = fit_document(data, epsilon, label, person, settings)
    return Fit(run_document(document, out, Progress(progress), ClusterOptions(address)))


def fit_document(
    data: Source, epsilon: float | None, label: str | None, person: str | None, settings: Sequence[str]
) -> Document:
    if not isinstance(data, str | os.PathLike | Mapping):
        raise UserError(f"A fit reads a file, not a {type(data).__name__}. Save the table as Parquet or CSV.")
    if isinstance(data, Mapping) or Path(data).suffix in (".yaml", ".yml", ".json") or _is_preset(data):
        document = open_sweep(data)
    else:
        is_path = isinstance(data, os.PathLike) or Path(data).expanduser().exists()
        document = Document.of({"dataset": {"path": os.fspath(data)} if is_path else data}, "the fit")
    named = {"epsilon": epsilon, "dataset.label": label, "dataset.person": person}
    given = [
        f"{key}={json.dumps(value, ensure_ascii=False)}" for key, value in named.items() if value is not None
    ]
    return document.override([*settings, *given, "search=budgeted"])


def _is_preset(data: str | os.PathLike[str]) -> bool:
    return data in PRESETS and not Path(data).exists()
