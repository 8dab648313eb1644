"""What every record that users write has in common."""

import re
from collections.abc import Iterable, Mapping
from typing import Annotated, Any

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field

from trainables.errors import did_you_mean


class Record(BaseModel):
    """A frozen, validated record. Unknown keys, NaN and infinities are errors."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)


def when_used(default: Any) -> Any:
    """A field that is written only where it is used, so that other files stay readable as format 1."""
    return Field(default, exclude_if=lambda value: value == default)


def _letters(name: str) -> str:
    return re.sub(r"[\s_-]", "", name.casefold())


def spelled(names: Iterable[str], aliases: Mapping[str, str] | None = None) -> BeforeValidator:
    """Accept a name in any letter case and hyphenation: `FashionMNIST` is `fashion-mnist`."""
    choices = list(names)
    known = {_letters(name): name for name in choices}
    known |= {_letters(alias): name for alias, name in (aliases or {}).items()}

    def canonical(value: Any) -> str:
        if _letters(str(value)) not in known:
            raise ValueError(f"{value!r} is not known. {did_you_mean(str(value), choices)}")
        return known[_letters(str(value))]

    return BeforeValidator(canonical)


def _no_boolean(value: Any) -> Any:
    # YAML reads `yes` and `on` as True, which pydantic would take for 1.
    if isinstance(value, bool):
        raise ValueError(f"expected a number, not {str(value).lower()}.")
    return value


NUMERIC = BeforeValidator(_no_boolean)
Positive = Annotated[float, Field(gt=0), NUMERIC]
Count = Annotated[int, Field(ge=1), NUMERIC]
