"""Where the rows come from, and how they are read."""

import codecs
from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import AfterValidator, BeforeValidator, Field, JsonValue, PlainValidator, model_validator

from trainables.config.references import (
    Factory,
    factory_title,
)
from trainables.config.schema import NUMERIC, Count, Positive, Record, spelled
from trainables.errors import UserError

DATASETS = ("digits", "mnist", "fashion-mnist", "kmnist", "emnist", "svhn", "cifar10")
EMNIST_SUBSETS = ("balanced", "byclass", "bymerge", "letters", "digits", "mnist")
COLUMN_TYPES = ("number", "category", "date", "identifier")
_TYPE_ALIASES = {"numeric": "number", "categorical": "category", "id": "identifier"}
_ALWAYS_ALLOWED = {"name", "path", "factory", "train_rows", "split_key", "split_rows", "min_count", "pieces"}
SPLIT_KEY = "d2p2"
MIN_COUNT = 5
PIECES = 8
TEXT_LENGTH = 256  # tokens
FACTORY_DRAWS = (
    "The dataset's factory draws random numbers from a known seed, so removing one row may change the others "
    "or their sets. ε holds for the training set as it is, and not for a row of the source. Leave "
    "shuffling and splitting to d2p2, and augment rows as a Dataset reads them."
)
BY_POSITION = (
    "The rows were split by position, so removing one moves others between the sets. ε holds for the "
    "training set as it is, and not for a row of the source, for which it can be several times higher."
)


def _text(value: Any) -> Any:
    # YAML turns a column called 2024, or a class called true, into something that is not text.
    return str(value).lower() if isinstance(value, bool | int | float) else value


def listed(value: Any) -> Any:
    return [value] if isinstance(value, str | int | float) else value


def _label(value: Any) -> str | tuple[str, ...] | None:
    several = isinstance(value, list | tuple)
    names = tuple(map(_text, value if several else [value]))
    if value is not None and not (names and all(isinstance(name, str) for name in names)):
        raise ValueError("label must name a column, or be a list of columns.")
    if len(set(names)) < len(names):
        raise ValueError("label lists a column twice. Remove one.")
    return names if len(names) > 1 else names[0]


def _pair(value: Any) -> Any:
    return (value, value) if isinstance(value, int | str) else value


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


def validation_share(value: Any) -> Any:
    if value is None:
        return None
    if str(value).strip().lower() == "test":
        return "test"
    if _share(value) == 0:
        raise ValueError("trials are scored on validation rows, so there must be some. Try 0.1.")
    return _share(value)


Text = Annotated[str, BeforeValidator(_text)]
Texts = Annotated[tuple[Text, ...], BeforeValidator(listed)]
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
    unit: str | None = None  # which may follow a number

    @model_validator(mode="before")
    @classmethod
    def _shorthand(cls, value: Any) -> Any:
        if isinstance(value, str):
            return {"type": "date", "format": "time"} if value.strip().lower() == "time" else {"type": value}
        if isinstance(value, list | tuple):
            return {"type": "category", "categories": value}
        if isinstance(value, dict) and "type" not in value:
            implied = "category" if "categories" in value else "date" if "format" in value else "number"
            return {"type": implied, **value}
        return value

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        allowed = {
            "number": {"range", "mean", "std", "fill", "unit"},
            "category": {"categories"},
            "date": {"format"},
        }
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
    target: ColumnSpec | None = None  # the scale of a regression's target
    max_length: Count | None = None  # to which a text's tokens, or a factory's sequences, are cut

    # Files of format 2 fill these in. None keeps the meaning that format 1 had.
    split_key: Text | None = None  # keys the hash that picks each row's set; None splits by position
    split_rows: Count | None = None  # the round number of rows by which a count of rows becomes a share
    min_count: Count | None = None  # how many held-out rows must share a value for it to be saved
    pieces: Annotated[int, NUMERIC, Field(ge=0, le=64)] | None = None  # on which a table's number gets hats

    # Tables
    label: Annotated[Any, PlainValidator(_label)] = None  # a column or, for several labels, a tuple of them
    text: Texts = ()  # the columns of free text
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
            self.allow_only(
                {"args", "test_size", "classes", "target", "max_length"}, "a dataset from a factory"
            )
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
        if self.target and self.target.range is None and self.target.mean is None:
            raise ValueError(
                "target gives a regression's scale. Write {range: [0, 100]} or {mean: 50, std: 10}."
            )
        if clash := set(self.text) & {*self.labels, *self.ignore, *self.columns, self.person}:
            raise ValueError(f"{clash.pop()!r} is in text, and so can have no other role. Remove one.")
        if self.person is not None:
            if not self.person.strip():
                raise ValueError("person is empty. Name the column that says whose each row is.")
            if self.person in self.labels:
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
    def labels(self) -> tuple[str, ...]:
        """The columns to predict."""
        return (self.label,) if isinstance(self.label, str) else self.label or ()

    @property
    def roles(self) -> tuple[str, ...]:
        """The columns that it names as something other than a plain input."""
        return (*self.labels, *self.text, *self.ignore, *filter(None, [self.person]))

    @property
    def target_scale(self) -> tuple[float, float] | None:
        """The mean and std that `target` declares."""
        if self.target and self.target.range:
            low, high = self.target.range
            return (low + high) / 2, (high - low) / 4
        return (self.target.mean or 0.0, self.target.std or 1.0) if self.target else None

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
