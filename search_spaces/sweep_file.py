"""The sweep file's schema."""

import re
from functools import cached_property
from pathlib import Path
from typing import Annotated, Any, Self, get_args

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    Field,
    JsonValue,
    PlainSerializer,
    PlainValidator,
    TypeAdapter,
    ValidationInfo,
    create_model,
    field_validator,
    model_validator,
)

from search_spaces import budgeted, private
from search_spaces.entries import Entry, ends, entry
from trainables.config.dataset import MIN_COUNT, PIECES, SPLIT_KEY, Text, listed
from trainables.config.recipe import Seed, is_auto, without_aliases
from trainables.config.references import Move, checked_factory, moved_factory
from trainables.config.run import Delta, Epochs, Epsilon, RunConfig
from trainables.config.schema import NUMERIC, Count, Positive, Record, spelled
from trainables.config.speed import Speed
from trainables.config.task import Task

FORMAT = 2
DEFAULT_WINDOW = (0.5, 8.0)
DEFAULT_TRIALS = 40
MODEL_PREFIX = "model."
DATASET_DEFAULTS = {"split_key": SPLIT_KEY, "min_count": MIN_COUNT, "pieces": PIECES}  # from format 2 on
SEARCHES = ("pareto", "per-method", "grid", "random", "private", "budgeted")
SAMPLERS = ("tpe", "gp", "nsga2", "qmc", "random")
# Every setting of a run can be searched, but for the two that all trials of a sweep share.
SETTINGS = tuple(name for name in RunConfig.model_fields if name not in ("delta", "epochs"))


def _written(options: Entry | None) -> Any:
    return None if options is None else options.written()


def _entry_of(kind: Any) -> Any:
    return Annotated[Any, PlainValidator(lambda value: entry(value, kind)), PlainSerializer(_written)]


def _kind(name: str) -> Any:
    """The type of a run's setting, with its checks and without None."""
    info = RunConfig.model_fields[name]
    kinds = get_args(info.annotation)
    return kinds[0] if type(None) in kinds else info.rebuild_annotation()


class _SpaceBase(Record):
    model: dict[str, _entry_of(JsonValue)] = Field(default_factory=dict)  # type: ignore[valid-type]
    drift: _entry_of(Positive) = None  # type: ignore[valid-type]

    @model_validator(mode="before")
    @classmethod
    def _spellings(cls, values: Any) -> Any:
        if not isinstance(values, dict):
            return {} if values is None else values
        values = without_aliases(values)
        if is_auto(values.get("sigma")):
            del values["sigma"]
        if not isinstance(values.get("model", {}), dict):
            raise ValueError("model holds the model's arguments here, as in `model: {width: [16, 32]}`.")
        for key in [key for key in values if str(key).startswith(MODEL_PREFIX)]:
            values["model"] = {**values.get("model", {}), key.removeprefix(MODEL_PREFIX): values.pop(key)}
        if "p" in values and "p_fraction" in values:
            raise ValueError("p and p_fraction say the same thing. Keep one.")
        if "lr" in values and "drift" in values:
            raise ValueError("lr follows from drift, so they cannot both be searched. Keep one.")
        if "sigma" in values and "epsilon" in values:
            raise ValueError("sigma is solved for epsilon, so they cannot both be searched. Keep one.")
        return values

    def given(self) -> dict[str, Entry]:
        """The entries that the user wrote. A model's arguments are named `model.NAME`."""
        settings = {
            name: found for name in (*SETTINGS, "drift") if (found := getattr(self, name)) is not None
        }
        return settings | {MODEL_PREFIX + name: value for name, value in self.model.items()}


_fields: dict[str, Any] = {name: (_entry_of(_kind(name)), None) for name in SETTINGS}
WrittenSpace: Any = create_model("WrittenSpace", __base__=_SpaceBase, **_fields)


class Resources(Record):
    """What each trial gets. By default, one CPU and a share of the GPUs there are."""

    cpu: Positive | None = None
    gpu: Annotated[float, Field(ge=0, le=1), NUMERIC] | None = None


def _window(value: Any) -> Any:
    if isinstance(value, dict) and {"low", "high"} <= set(value) <= {"low", "high", "log"}:
        return value["low"], value["high"]
    if isinstance(value, list | tuple):
        if len(value) not in (1, 2):
            raise ValueError(
                "give one budget, or [low, high]. To aim at a list of budgets, use space.epsilon."
            )
        return value[0], value[-1]
    return value, value


def _ordered(window: tuple[float, float]) -> tuple[float, float]:
    if window[0] > window[1]:
        raise ValueError(f"low {window[0]:g} is above high {window[1]:g}. Swap them.")
    return window


def _seconds(value: Any) -> Any:
    if not isinstance(value, str) or re.fullmatch(r"[\d.]+", value):
        return value
    part = r"(\d+\.?\d*)\s*(d|h|m|s)(?:ays?|ours?|inutes?|ins?|econds?|ecs?)?\s*"
    if not re.fullmatch(f"(?:{part})+", value.strip().lower()):
        raise ValueError(f"{value!r} is not a length of time. Write, say, 90s, 30m or 1h30m.")
    units = {"s": 1, "m": 60, "h": 3600, "d": 86400}
    return sum(float(amount) * units[unit] for amount, unit in re.findall(part, value.lower()))


def _readable(version: int) -> int:
    if version > FORMAT:
        raise ValueError(
            f"this file is in format {version}, and this version reads {FORMAT}. Upgrade d2p2-tune."
        )
    return version


def _sampler(value: Any) -> str:
    """One of Optuna's by name, or the user's function."""
    if isinstance(value, str) and (":" in value or value.endswith(".py")):
        return checked_factory(value)
    return TypeAdapter(
        Annotated[str, spelled(SAMPLERS, {"nsga-ii": "nsga2", "nsgaii": "nsga2"})]
    ).validate_python(value)


Format = Annotated[Count, AfterValidator(_readable)]
EpsilonRange = Annotated[tuple[Epsilon, Epsilon], BeforeValidator(_window), AfterValidator(_ordered)]


class Versioned(Task):
    """A sweep file or a config. One that names no format has the newest, and so today's defaults."""

    format: Format = FORMAT

    def resolved(self, base: Path) -> Self:
        """Also write in the defaults of format 2."""
        record = super().resolved(base)
        return record if self.format == 1 else record.model_copy(update=record._defaults_of_format_2())

    def _defaults_of_format_2(self) -> dict[str, Any]:
        spec, model = self.dataset, self.model
        keys = {key: value for key, value in DATASET_DEFAULTS.items() if getattr(spec, key) is None}
        # Only a table has a label's name. The user's model may count on one input for each number.
        if spec.label is None or (model and model.factory):
            keys.pop("pieces", None)
        # Built-in datasets are public, and need none of those.
        defaults: dict[str, Any] = {} if spec.name else {"dataset": spec.model_copy(update=keys)}
        if model and model.fix_batchnorm is True:
            defaults["model"] = model.model_copy(update={"fix_batchnorm": "auto"})
        if self.metric == "balanced_accuracy" and self.class_weights is None:
            # A private search may not take the classes' shares from its validation rows.
            defaults["class_weights"] = "equal" if getattr(self, "search", None) == "private" else "balanced"
        return defaults


class SweepFile(Versioned):
    """A validated sweep file: the task, the space to search, and the search's limits."""

    name: Text | None = None
    # Before the keys that a private search restricts, whose validator reads it.
    search: Annotated[str, spelled(SEARCHES)] = "pareto"
    public_validation: bool | None = None
    epochs: Epochs = 10
    trials: Count | None = None
    time_limit: Annotated[Positive, BeforeValidator(_seconds)] | None = None
    trial_time_limit: Annotated[Positive, BeforeValidator(_seconds)] | None = None
    patience: Count | None = None
    delta: Delta = 1e-5
    epsilon: EpsilonRange | None = None
    repeats: Annotated[int, Field(ge=0, le=100), NUMERIC] = 3
    seeds: Annotated[int, Field(ge=1, le=100), NUMERIC] = 1
    warm_start: Path | None = None
    sampler: Annotated[str, BeforeValidator(_sampler)] | None = None
    rehearse: Annotated[int, Field(ge=2, le=1024), NUMERIC] | None = None
    seed: Seed | None = None  # None has a secret one drawn
    resources: Resources = Resources()
    files: Annotated[tuple[Path, ...], BeforeValidator(listed)] = ()
    speed: Speed = Speed()
    space: WrittenSpace = WrittenSpace()

    @field_validator(*private.RESTRICTED)
    @classmethod
    def _allowed_in_private(cls, value: Any, info: ValidationInfo) -> Any:
        if info.data.get("search") == "private" and value is not None:
            private.check(str(info.field_name), value)
        return value

    @model_validator(mode="after")
    def _complete_in_private(self) -> Self:
        if self.search == "private":
            private.check_whole(self.epsilon, self.metric, self.public_validation)
        return self

    @model_validator(mode="before")
    @classmethod
    def _epochs_of_a_fit(cls, values: Any) -> Any:
        is_fit = isinstance(values, dict) and str(values.get("search")).strip().lower() == "budgeted"
        return {"epochs": budgeted.EPOCHS} | values if is_fit else values

    @field_validator(*budgeted.RESTRICTED)
    @classmethod
    def _allowed_in_a_fit(cls, value: Any, info: ValidationInfo) -> Any:
        if info.data.get("search") == "budgeted" and value is not None:
            budgeted.check(str(info.field_name), value)
        return value

    @model_validator(mode="after")
    def _complete_in_a_fit(self) -> Self:
        if self.search == "budgeted":
            budgeted.check_whole(self, self.epsilon)
        elif self.space.drift:
            raise ValueError("space.drift is for `fit`. Other searches take space.lr.")
        return self

    @model_validator(mode="after")
    def _seeds_in_a_grid(self) -> Self:
        if self.seeds > 1 and self.search != "grid":
            raise ValueError("seeds runs every point of a grid again. Add `search: grid`, or use `repeats`.")
        return self

    @model_validator(mode="after")
    def _sampler_chooses_alone(self) -> Self:
        if self.sampler and self.search not in ("pareto", "budgeted"):
            raise ValueError(f"sampler and `search: {self.search}` both choose the configs. Keep one.")
        if self.sampler and self.warm_start:
            raise ValueError("warm_start teaches only the built-in search. Remove it, or remove sampler.")
        return self

    @cached_property
    def window(self) -> tuple[float, float]:
        """The budgets of interest."""
        targets = self.space.given().get("epsilon")
        if self.epsilon or targets is None:
            return self.epsilon or DEFAULT_WINDOW
        return ends(targets)

    @cached_property
    def max_epsilon(self) -> float | None:
        """The ε that no trial trains past. A given σ is not held to a window that the user never chose."""
        return None if self.epsilon is None and "sigma" in self.space.given() else self.window[1]

    @property
    def title(self) -> str:
        return self.name or self.dataset.title

    def resolved(self, base: Path) -> Self:
        record = super().resolved(base)
        if self.format == 1 and self.seed is None and self.search not in ("private", "budgeted"):
            return record.model_copy(update={"seed": 0})
        return record

    def relocated(self, move: Move) -> Self:
        earlier = move(self.warm_start) if self.warm_start else None
        files = tuple(move(path) for path in self.files)
        moved = {"warm_start": earlier, "files": files, "sampler": moved_factory(self.sampler, move)}
        return super().relocated(move).model_copy(update=moved)

    def written(self) -> dict[str, Any]:
        """As a sweep file that validates to this record, with no default left to a later version."""
        values = self.model_dump(mode="json")
        for key in type(self).model_fields:
            if isinstance(section := getattr(self, key), BaseModel):
                values[key] = section.model_dump(mode="json", exclude_defaults=True)
        if self.seeds == 1:
            del values["seeds"]  # not every reader of format 1 knows the key
        if self.search == "private":
            values |= {"seed": None, "repeats": None, "trials": self.trials or DEFAULT_TRIALS}
        if self.search == "budgeted":
            del values["repeats"]
        return {key: value for key, value in values.items() if value not in (None, {}, [])}
