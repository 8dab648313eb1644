"""What is learnt, from which rows, and how it is scored. Imports neither torch nor pandas."""

import codecs
import os
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, JsonValue, model_validator

from trainables.config.schema import NUMERIC, Count, Positive, Record, spelled
from trainables.errors import UserError
from trainables.problems.classification import Classification
from trainables.problems.metrics import METRICS

DATASETS = ("digits", "mnist", "fashion-mnist", "kmnist", "emnist", "svhn", "cifar10")
EMNIST_SUBSETS = ("balanced", "byclass", "bymerge", "letters", "digits", "mnist")
MODELS = ("linear", "mlp", "tabular", "cnn", "tanh-cnn", "resnet20")
COLUMN_TYPES = ("number", "category", "date", "identifier")
_TYPE_ALIASES = {"numeric": "number", "categorical": "category", "id": "identifier"}
_METRIC_ALIASES = {alias: name for name, metric in METRICS.items() for alias in metric.aliases}
_ALWAYS_ALLOWED = {"name", "path", "factory", "train_rows", "split_key", "split_rows", "min_count", "pieces"}
SPLIT_KEY = "d2p2"
MIN_COUNT = 5
PIECES = 8
FACTORY_DRAWS = (
    "The dataset's factory draws random numbers from a known seed, so removing one row may change the others "
    "or their sets. ε holds for the training set as it is, and not for a row of the source. Leave "
    "shuffling and splitting to d2p2, and augment rows as a Dataset reads them."
)
BY_POSITION = (
    "The rows were split by position, so removing one moves others between the sets. ε holds for the "
    "training set as it is, and not for a row of the source, for which it can be several times higher."
)

Move = Callable[[Path], Path]


def _text(value: Any) -> Any:
    # YAML turns a column called 2024, or a class called true, into something that is not text.
    return str(value).lower() if isinstance(value, bool | int | float) else value


def listed(value: Any) -> Any:
    return [value] if isinstance(value, str | int | float) else value


def _pair(value: Any) -> Any:
    return (value, value) if isinstance(value, int | str) else value


def checked_factory(reference: str) -> str:
    source, _, function = reference.rpartition(":")
    is_module = all(part.isidentifier() for part in source.split("."))
    if not function.isidentifier() or not (source.endswith(".py") or is_module):
        raise ValueError(
            f"{reference!r} does not name a function. Write file.py:function or module:function."
        )
    return reference


def _encoding(name: str) -> str:
    try:
        "".encode(name)
    except LookupError:
        raise ValueError(f"{name!r} is not a text encoding. Use a name such as utf-8 or cp1252.") from None
    return codecs.lookup(name).name


def _delimiter(mark: str) -> str:
    mark = {"tab": "\t", "\\t": "\t", "comma": ",", "semicolon": ";", "space": " "}.get(mark.lower(), mark)
    if len(mark) != 1 or not mark.isascii() or mark.isalnum() or mark in '"\r\n':
        raise ValueError(f"{mark!r} cannot separate columns. Give one punctuation mark, or the word tab.")
    return mark


def _share(value: Any) -> int | float:
    """A fraction below 1, which may be written as a percentage, or a whole number of rows."""
    text = str(value).strip()
    try:
        number = float(text.removesuffix("%")) / (100 if text.endswith("%") else 1)
    except ValueError:
        number = -1.0
    if 0 < number < 1:
        return number
    if number >= 0 and number != 1 and number.is_integer():
        return int(number)
    raise ValueError(f"{value!r} is neither a fraction below 1, such as 0.1, nor a number of rows above 1.")


def _validation(value: Any) -> Any:
    if value is None:
        return None
    if str(value).strip().lower() == "test":
        return "test"
    if _share(value) == 0:
        raise ValueError("trials are scored on validation rows, so there must be some. Try 0.1.")
    return _share(value)


def absolute(path: Path, base: Path) -> Path:
    return Path(os.path.abspath(base / os.path.expanduser(path)))


def moved_factory(reference: str | None, move: Move) -> str | None:
    source, _, function = (reference or "").rpartition(":")
    return f"{move(Path(source))}:{function}" if source.endswith(".py") else reference


def factory_title(reference: str) -> str:
    return reference.replace("\\", "/").rpartition("/")[2]


Text = Annotated[str, BeforeValidator(_text)]
Texts = Annotated[tuple[Text, ...], BeforeValidator(listed)]
Factory = Annotated[str, AfterValidator(checked_factory)]
Number = Annotated[float, NUMERIC]
Side = Annotated[int, NUMERIC, Field(ge=1, le=4096)]


class ColumnSpec(Record):
    """What the user declares about a column. The rest is taken from the validation rows."""

    type: Annotated[str, spelled(COLUMN_TYPES, _TYPE_ALIASES)]
    range: tuple[Number, Number] | None = None
    mean: Number | None = None
    std: Positive | None = None
    fill: Number | None = None
    categories: Texts | None = None
    format: str | None = None

    @model_validator(mode="before")
    @classmethod
    def _shorthand(cls, value: Any) -> Any:
        if isinstance(value, str):
            return {"type": value}
        if isinstance(value, list | tuple):
            return {"type": "category", "categories": value}
        if isinstance(value, dict) and "type" not in value:
            implied = "category" if "categories" in value else "date" if "format" in value else "number"
            return {"type": implied, **value}
        return value

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        allowed = {"number": {"range", "mean", "std", "fill"}, "category": {"categories"}, "date": {"format"}}
        for key in self.model_dump(exclude_none=True, exclude={"type"}):
            if key not in allowed.get(self.type, ()):
                raise ValueError(f"{key} does not apply to a column of type {self.type}. Remove it.")
        if (self.mean is None) != (self.std is None):
            raise ValueError("mean and std go together. Give both, or give range.")
        if self.range and self.range[0] >= self.range[1]:
            raise ValueError(f"range must be [low, high] with low below high, not {list(self.range)}.")
        if self.categories == ():
            raise ValueError("categories is empty. List them, or write just `category`.")
        return self


class DatasetSpec(Record):
    """Where the rows come from: exactly one of `name`, `path` and `factory`."""

    name: Annotated[str, spelled(DATASETS, {"fmnist": "fashion-mnist"})] | None = None
    path: Path | None = None
    factory: Factory | None = None

    subset: Annotated[str, spelled(EMNIST_SUBSETS)] | None = None
    args: dict[str, JsonValue] = Field(default_factory=dict)
    train_rows: Count | None = None
    validation_path: Path | None = None
    test_path: Path | None = None
    test_size: Annotated[int | float, BeforeValidator(_share)] | None = None
    classes: Texts | None = None

    # Files of format 2 fill these in. None keeps the meaning that format 1 had.
    split_key: Text | None = None  # keys the hash that picks each row's set; None splits by position
    split_rows: Count | None = None  # the round number of rows by which a count of rows becomes a share
    min_count: Count | None = None  # how many held-out rows must share a value for it to be saved
    pieces: Annotated[int, NUMERIC, Field(ge=0, le=64)] | None = None  # on which a table's number gets hats

    # Tables
    label: Text | None = None
    person: Text | None = None  # the column that says whose each row is, which makes a person the unit of ε
    ignore: Texts = ()
    columns: dict[Text, ColumnSpec] = Field(default_factory=dict)
    missing: Texts = ()
    encoding: Annotated[str, AfterValidator(_encoding)] | None = None
    delimiter: Annotated[str, AfterValidator(_delimiter)] | None = None
    decimal: Annotated[str, spelled(["point", "comma"], {".": "point", ",": "comma"})] | None = None
    date_order: Annotated[str, spelled(["day-first", "month-first"])] | None = None
    header_line: Count | None = None
    column_names: Texts | None = None

    # Images and arrays
    image_size: Annotated[tuple[Side, Side], BeforeValidator(_pair)] | None = None
    channels: Annotated[int, NUMERIC] | None = None
    mean: Annotated[tuple[Number, ...], BeforeValidator(listed)] | None = None
    std: Annotated[tuple[Positive, ...], BeforeValidator(listed)] | None = None

    @model_validator(mode="before")
    @classmethod
    def _shorthand(cls, value: Any) -> Any:
        if isinstance(value, Path):
            return {"path": value}
        if not isinstance(value, str):
            return value
        if ".py:" in value:
            return {"factory": value}
        return {"path" if set(value) & set("./\\~") else "name": value}

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        sources = [key for key in ("name", "path", "factory") if getattr(self, key) is not None]
        if len(sources) != 1:
            found = f", not {' and '.join(sources)}" if sources else ""
            raise ValueError(f"a dataset needs exactly one of name, path and factory{found}.")
        if self.name:
            self.allow_only({"subset"} if self.name == "emnist" else set(), f"the built-in {self.name}")
        elif self.factory:
            self.allow_only({"args", "test_size", "classes"}, "a dataset from a factory")
        else:
            self.allow_only(set(type(self).model_fields) - {"subset", "args"}, "a dataset from a path")
        if self.test_path and self.test_size is not None:
            raise ValueError("test_path and test_size both say where the test rows come from. Keep one.")
        if (self.mean is None) != (self.std is None):
            raise ValueError("mean and std go together. Give both or neither.")
        if self.channels not in (None, 1, 3):
            raise ValueError(f"channels must be 1 for grey or 3 for colour, not {self.channels}.")
        if self.classes is not None and not 2 <= len(set(self.classes)) == len(self.classes):
            raise ValueError("classes must list two labels or more, each once.")
        if self.person is not None:
            if not self.person.strip():
                raise ValueError("person is empty. Name the column that says whose each row is.")
            if self.person == self.label:
                raise ValueError(f"{self.person!r} cannot be both person and label. Change one.")
            if self.person in self.columns:
                raise ValueError(
                    f"{self.person!r} is the person, and never an input. Remove it from columns."
                )
        return self

    def allow_only(self, keys: set[str], kind: str) -> None:
        """Refuse a key that this kind of dataset would otherwise ignore in silence."""
        for key in self.model_dump(exclude_defaults=True, exclude=_ALWAYS_ALLOWED):
            if key not in keys:
                raise UserError(f"dataset.{key} does not apply to {kind}. Remove it.")

    @property
    def units(self) -> str:
        """What n, the batch size and the sizes of the sets count."""
        return "rows" if self.person is None else "people"

    @property
    def title(self) -> str:
        if self.path:
            return self.path.name
        if self.factory:
            return factory_title(self.factory)
        return f"{self.name} ({self.subset})" if self.subset else str(self.name)


class ModelSpec(Record):
    """A built-in architecture or the user's factory. With neither, the default for the data."""

    name: Annotated[str, spelled(MODELS)] | None = None
    factory: Factory | None = None
    args: dict[str, JsonValue] = Field(default_factory=dict)
    fix_batchnorm: bool = False

    @model_validator(mode="before")
    @classmethod
    def _shorthand(cls, value: Any) -> Any:
        if isinstance(value, str):
            return {"factory" if ":" in value or value.endswith(".py") else "name": value}
        return value

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.name and self.factory:
            raise ValueError("a model has either a name or a factory. Keep one.")
        return self

    @property
    def title(self) -> str:
        return factory_title(self.factory) if self.factory else self.name or "default"


class FeatureSpec(Record):
    """A fixed map in front of the model. It sees one row at a time, so it costs no privacy."""

    name: Annotated[str, spelled(["scattering", "timm"], {"scatternet": "scattering"})]
    groups: Count | None = None
    whiten: bool = False
    backbone: str | None = None
    image_size: Side | None = None

    @model_validator(mode="before")
    @classmethod
    def _shorthand(cls, value: Any) -> Any:
        value = {"name": value} if isinstance(value, str) else value
        if isinstance(value, dict) and str(value.get("name")).lower().startswith("timm/"):
            return {**value, "name": "timm", "backbone": value["name"][len("timm/") :]}
        return value

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.name == "timm" and not self.backbone:
            raise ValueError("timm features need a backbone. Write, say, timm/resnet18.a1_in1k.")
        for key in ("groups", "whiten") if self.name == "timm" else ("backbone", "image_size"):
            if getattr(self, key):
                raise ValueError(f"{key} does not apply to {self.name} features. Remove it.")
        return self

    @property
    def title(self) -> str:
        if self.backbone:
            return f"timm/{self.backbone}"
        return f"whitened {self.name}" if self.whiten else self.name


class Task(Record):
    dataset: DatasetSpec
    model: ModelSpec | None = None
    features: FeatureSpec | None = None
    validation: Annotated[int | float | Literal["test"] | None, BeforeValidator(_validation)] = None
    metric: Annotated[str, spelled(METRICS, _METRIC_ALIASES)] = Classification.default_metric

    @model_validator(mode="after")
    def _one_validation(self) -> Self:
        if self.dataset.validation_path and self.validation is not None:
            raise ValueError("validation and dataset.validation_path both choose validation rows. Keep one.")
        if self.validation == "test" and self.dataset.test_size == 0:
            raise ValueError("validation: test needs test rows, but dataset.test_size is 0. Remove one.")
        return self

    def resolved(self, base: Path) -> Self:
        """The same record with every path absolute, so that it means the same in any working directory."""
        return self.relocated(lambda path: absolute(path, base))

    def relocated(self, move: Move) -> Self:
        paths: dict[str, Any] = {
            key: move(path)
            for key in ("path", "validation_path", "test_path")
            if (path := getattr(self.dataset, key))
        }
        paths["factory"] = moved_factory(self.dataset.factory, move)
        model = self.model and self.model.model_copy(
            update={"factory": moved_factory(self.model.factory, move)}
        )
        return self.model_copy(update={"dataset": self.dataset.model_copy(update=paths), "model": model})

    def task(self) -> "Task":
        """Only the fields of `Task`, from a record that extends it."""
        return Task(**{key: getattr(self, key) for key in Task.model_fields})
