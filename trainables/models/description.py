"""model.json: what is needed to rebuild a saved model, and to prepare rows for it."""

import json
from pathlib import Path
from typing import Any

from pydantic import ConfigDict, ValidationError

from trainables.basics.packing import Packing
from trainables.config.model import FeatureSpec, ModelSpec
from trainables.config.schema import Record, refuse_newer_keys, when_used
from trainables.datasets.unlabelled import Preprocessing
from trainables.errors import UserError
from trainables.problems.kinds import KINDS
from trainables.problems.problem import Problem

FORMAT = 2  # A model that needs nothing beyond format 1 is still written as that.


class Base(Record):
    """Pretrained weights that a model needs and does not hold."""

    name: str
    sha256: str


class Description(Record):
    """Only the set of classes can depend on training rows."""

    model_config = ConfigDict(extra="ignore")

    format: int
    architecture: ModelSpec
    input_shape: tuple[int, ...]
    classes: tuple[str, ...]
    preprocessing: Preprocessing
    features: FeatureSpec | None
    task: str = when_used("classification")
    scale: tuple[float, float] = when_used((0.0, 1.0))  # of a regression's target
    threshold: float | None = when_used(None)
    base: Base | None = when_used(None)  # the hash is of the frozen tensors, or of a text encoder's files

    @property
    def problem(self) -> Problem:
        return KINDS[self.task](self.classes, self.scale, self.threshold)

    @property
    def packing(self) -> Packing | None:
        """Of the rows before any features."""
        return getattr(self.preprocessing, "packing", None)

    @property
    def encoder(self) -> str | None:
        return self.features.backbone if self.features and self.features.name == "hf" else None

    @property
    def needs_format_2(self) -> bool:
        stored, given = self.model_dump(), self.preprocessing.model_dump()
        newer = [
            stored.keys() & {"task", "threshold", "base"},
            given.keys() & {"forgiving", "text", "packing", "max_length"},
            any(map(_is_new, given.get("columns", ()))),
            self.architecture.hf or isinstance(self.architecture.fix_batchnorm, str),
        ]
        return any(newer)


def _is_new(column: dict[str, Any]) -> bool:
    """Whether it has hats, a unit or a named format."""
    return "knots" in column or "%" not in (column.get("format") or "%")


def read_description(path: Path) -> Description:
    try:
        stored = json.loads(path.read_bytes())
        if stored["format"] > FORMAT:
            raise UserError(f"{path} has format {stored['format']}, from a later release. Upgrade d2p2-tune.")
        description = Description.model_validate(stored)
    except OSError:
        raise UserError(
            f"{path.parent} has no {path.name}. Give the folder that `d2p2 train` wrote."
        ) from None
    except ValidationError as error:
        refuse_newer_keys(path, error)
        first = error.errors()[0]
        fault = f"{'.'.join(map(str, first['loc']))}: {first['msg']}"
    except (json.JSONDecodeError, UnicodeError, KeyError, TypeError) as error:
        fault = str(error)
    else:
        spec = description.architecture
        if (spec.name or spec.factory or spec.hf) and description.task in KINDS:
            return description
        fault = "it names no architecture, or no known task"
    raise UserError(f"{path} is damaged ({fault}). Copy it again.")
