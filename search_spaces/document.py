"""Load a sweep file or config, apply `--set` overrides, and validate it with errors that give the line."""

import copy
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Self, TypeGuard, TypeVar, get_args

from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from search_spaces.yaml_text import Key, parse, read_text
from trainables.config.dataset import DatasetSpec
from trainables.config.model import FeatureSpec, ModelSpec
from trainables.config.recipe import ALIASES
from trainables.config.task import Task
from trainables.errors import UserError, did_you_mean

T = TypeVar("T", bound=Task)

# Sections that may be written as one word, and the keys of which each takes only one.
_SHORTHANDS: dict[str, type[BaseModel]] = {
    "dataset": DatasetSpec,
    "model": ModelSpec,
    "features": FeatureSpec,
}
_SOURCES, _DIMENSIONS = {"name", "path", "factory"}, {"p", "p_fraction"}
_EXCLUSIVE_KEYS: dict[Key, set[str]] = {
    ("dataset",): _SOURCES,
    ("model",): {*_SOURCES, "hf"},
    ("space",): _DIMENSIONS,
    (): _DIMENSIONS,
}


@dataclass
class Document:
    """Parsed values that are not yet validated, with the line or `--set` that each came from."""

    values: dict[str, Any]
    source: str
    base: Path  # what relative paths start from
    lines: dict[Key, int] = field(default_factory=dict)
    overridden: list[Key] = field(default_factory=list)

    @classmethod
    def read(cls, path: Path) -> Self:
        path = path.expanduser()
        if path.is_dir():
            raise UserError(
                f"{path} is a folder, not a YAML file. `d2p2 export` writes a config from a sweep's "
                "folder, and `d2p2 run --out` resumes one."
            )
        values, lines = parse(read_text(path), str(path))
        if not isinstance(values, dict):
            raise UserError(
                f"{path} must hold `key: value` lines, such as `dataset: digits`. If it is your data, give "
                "it with --set dataset.path=FILE --set dataset.label=COLUMN."
            )
        return cls(values, str(path), Path(os.path.abspath(path)).parent, lines)

    @classmethod
    def of(cls, values: Mapping[str, Any], source: str) -> Self:
        return cls(copy.deepcopy(dict(values)), source, Path.cwd())

    def override(self, settings: Sequence[str]) -> Self:
        """Apply `KEY=VALUE` settings. Dots in a key descend into sections."""
        for setting in settings:
            name, equals, text = setting.partition("=")
            key = tuple(name.strip().split("."))
            if not equals or not all(key):
                raise UserError(f"--set {setting} is not KEY=VALUE. Write, say, --set trials=20.")
            if key[:2] == ("space", "model") and len(key) > 2 and f"model.{key[2]}" in self._section(key[:1]):
                key = ("space", f"model.{key[2]}", *key[3:])
            self.overridden.append(key)
            section = self._section(key[:-1])
            for other in _displaced(key, section):
                del section[other]
            section[key[-1]] = _setting_value(text, setting)
        return self

    def validate(self, schema: type[T]) -> T:
        """The record, with every path absolute. A path from `--set` starts at the working directory."""
        try:
            record = schema.model_validate(self.values)
        except ValidationError as error:
            faults = sorted(error.errors(), key=lambda fault: fault["type"] != "extra_forbidden")
            raise UserError("\n".join(dict.fromkeys(self._explain(schema, f) for f in faults[:5]))) from None
        if not self.overridden:
            return record.resolved(self.base)
        values = record.resolved(self.base).model_dump(exclude_unset=True)
        here = record.resolved(Path.cwd()).model_dump(exclude_unset=True)
        for top, *rest in self.overridden:
            if rest and top in ("dataset", "model"):
                values[top][rest[0]] = here[top][rest[0]]
            elif top in here:
                values[top] = here[top]
        return schema.model_validate(values)

    def error(self, key: Key, message: str) -> UserError:
        return UserError(f"{self._where(key)}: {message}")

    def _where(self, key: Key) -> str:
        def plain(parts: Key) -> Key:
            return tuple(ALIASES.get(str(part), part) for part in parts)

        key, lines = plain(key), {plain(other): line for other, line in self.lines.items()}
        for other in map(plain, self.overridden):
            if key[: len(other)] == other or (key and key not in lines and other[: len(key)] == key):
                return f"--set {'.'.join(map(str, other))}"
        line = next((lines[key[:end]] for end in range(len(key), 0, -1) if key[:end] in lines), None)
        return f"{self.source}, line {line}" if line else self.source

    def _section(self, key: Key) -> dict[Any, Any]:
        section: dict[Any, Any] = self.values
        for depth, part in enumerate(key):
            part = next((k for k in section if ALIASES.get(k, k) == ALIASES.get(str(part), part)), part)
            child = section.get(part)
            if depth == 0 and part in _SHORTHANDS and isinstance(child, str):
                try:
                    child = _SHORTHANDS[str(part)].model_validate(child).model_dump(exclude_defaults=True)
                except ValidationError:
                    child = {"name": child}
            section[part] = child if isinstance(child, dict) else {}
            section = section[part]
        return section

    def _explain(self, schema: type[BaseModel], fault: ErrorDetails) -> str:
        key, name = fault["loc"], ".".join(part for part in fault["loc"] if isinstance(part, str))
        if fault["type"] == "extra_forbidden":
            message = f"{name} is not a known key. {_suggest(schema, key)}"
        elif fault["type"] == "missing":
            example = ", as in `dataset: digits`" if name == "dataset" else ""
            message = f"{name} is missing. Add it{example}."
        else:
            message = describe(fault)
            if name and self._where(key) != f"--set {name}":
                message = f"{name}: {message}"
        return str(self.error(key, message))


def describe(fault: ErrorDetails) -> str:
    """One of pydantic's errors as a sentence."""
    if fault["type"] == "value_error":
        return str(fault["ctx"]["error"])
    given = repr(fault["input"])[:60]
    if fault["type"] in ("model_type", "dict_type"):
        return f"expected `key: value` lines, not {given}."
    hint = ""
    if "," in given and "parsing" in fault["type"]:
        hint = " Write numbers with a decimal point and no separators."
    expected = fault["msg"].removeprefix("Input ").split(", unable")[0].split(", got")[0]
    return f"{expected}, not {given}.{hint}"


def _displaced(key: Key, section: dict[Any, Any]) -> list[Any]:
    """The keys that this one replaces: its other spellings and those it excludes, never a user's own."""
    if key[:-1] not in _EXCLUSIVE_KEYS:
        return []
    name, exclusive = ALIASES.get(str(key[-1]), key[-1]), _EXCLUSIVE_KEYS[key[:-1]]
    return [other for other in section if ALIASES.get(other, other) == name or {name, other} <= exclusive]


def _setting_value(text: str, setting: str) -> Any:
    """Lists, mappings and quoted text are YAML. Anything else is one word, even with `#` or `: ` in it."""
    text = text.strip()
    is_word_or_number = text.replace(".", "").replace("-", "").replace("+", "").isalnum()
    if not is_word_or_number and not text.startswith(("[", "{", "'", '"')):
        return text or None
    return parse(text, f"--set {setting}")[0]


def _suggest(schema: type[BaseModel], key: Key) -> str:
    models = [schema]
    for part in key[:-1]:
        if info := models[-1].model_fields.get(str(part)):
            models += [m for m in (info.annotation, *get_args(info.annotation)) if _is_model(m)]
    word = str(key[-1])
    if len(key) == 1:
        for section, info in schema.model_fields.items():
            inner = getattr(info.annotation, "model_fields", {})
            if ALIASES.get(word, word) in inner:
                return f"Did you mean {section}.{word}? Indent it under `{section}:`."
    return did_you_mean(word, models[-1].model_fields)


def _is_model(annotation: Any) -> TypeGuard[type[BaseModel]]:
    return isinstance(annotation, type) and issubclass(annotation, BaseModel)
