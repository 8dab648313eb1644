"""Whether noise on the score is enough to protect the validation rows."""

from typing import Any

from search_spaces.sweep_file import SweepFile
from trainables.basics.spelling import listed, tidy
from trainables.config.dataset import ColumnSpec, DatasetSpec
from trainables.datasets import Data
from trainables.datasets.overlap import find_overlap
from trainables.datasets.tables.sheet import name_key
from trainables.errors import UserError


def check_validation(sweep: SweepFile, data: Data) -> None:
    """Unless they are public, the validation rows may shape nothing but the score."""
    spec = sweep.dataset
    overlap = find_overlap(sweep, data)
    if overlap.copy:
        raise UserError(overlap.copy)
    if sweep.public_validation:
        return
    if shared := overlap.partial.get("test" if sweep.validation == "test" else "validation"):
        raise UserError(f"{shared} A private search needs each row to train or to be scored, and never both.")
    undeclared = _undeclared(sweep, data) + (["dataset.classes"] if data.classes_found else [])
    if sweep.class_weights == "balanced":
        undeclared.append("class_weights, as a weight for each class")
    if undeclared:
        raise UserError(
            f"The encoding of {spec.title} is taken from its validation rows and saved with the model, so "
            "noise on the score would not protect them. Choose one:\n"
            "- If those rows need no protection, set `public_validation: true`.\n"
            f"- To protect them, declare {'; '.join(undeclared)}."
        )


def _undeclared(sweep: SweepFile, data: Data) -> list[str]:
    """What the reader took from the validation rows, as the keys that would say it instead."""
    spec = sweep.dataset
    if spec.path is None:  # built-in data has fixed scales, and a factory's rows are taken as given
        return []
    if data.preprocessing["kind"] == "table":
        return _undeclared_in_table(spec, data.summary["columns"])
    keys = [] if sweep.wants_pixels else ["mean", "std"]
    if spec.path.is_dir():
        keys += ["image_size", "channels"]
    return [f"dataset.{key}" for key in keys if getattr(spec, key) is None]


def _undeclared_in_table(spec: DatasetSpec, columns: list[dict[str, Any]]) -> list[str]:
    used = [column for column in columns if column["type"] not in ("label", "person", "ignored", "text")]
    exact = {column["name"] for column in columns}
    loose = {name_key(name): name for name in exact}
    declared = {
        tidy(name) if tidy(name) in exact else loose[name_key(name)]: column
        for name, column in spec.columns.items()
    }
    open_columns = [column["name"] for column in used if not _is_complete(declared.get(column["name"]))]
    undeclared = []
    if open_columns:
        undeclared.append(
            f"{listed(open_columns, 20)} in dataset.columns, each with its categories or with both a "
            "range and a fill, as in {range: [0, 120], fill: 50} (dates and ids go in dataset.ignore)"
        )
    if spec.decimal is None and any(column["type"] == "number" for column in used):
        undeclared.append("dataset.decimal, as point or comma")
    return undeclared


def _is_complete(column: ColumnSpec | None) -> bool:
    if column is None:
        return False
    # Without `fill`, a missing value among the validation rows adds an input.
    scaled = (column.range is not None or column.mean is not None) and column.fill is not None
    return scaled or column.categories is not None or column.type == "identifier"
