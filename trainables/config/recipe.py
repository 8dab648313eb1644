"""All that one run needs, as one flat record: what a trial is given, and what an exported config holds."""

from typing import Annotated, Any

from pydantic import Field, model_validator

from trainables.config.run import SETTINGS, RunConfig
from trainables.config.schema import NUMERIC
from trainables.config.speed import Speed
from trainables.config.task import Task

Seed = Annotated[int, Field(ge=0), NUMERIC]

ALIASES = {alias: name for name, setting in SETTINGS.items() for alias in setting.aliases}


def without_aliases(values: dict[Any, Any]) -> dict[Any, Any]:
    for alias, name in ALIASES.items():
        if alias in values and name in values:
            raise ValueError(f"{alias} and {name} are the same setting. Keep one.")
    return {ALIASES.get(key, key): value for key, value in values.items()}


def is_auto(value: Any) -> bool:
    return isinstance(value, str) and value.strip().lower() == "auto"


class Recipe(RunConfig, Task):
    speed: Speed = Speed()

    @property
    def _units(self) -> str:
        return self.dataset.units

    @model_validator(mode="before")
    @classmethod
    def _spellings(cls, values: Any) -> Any:
        if not isinstance(values, dict):
            return values
        return {k: v for k, v in without_aliases(values).items() if not (k == "sigma" and is_auto(v))}
