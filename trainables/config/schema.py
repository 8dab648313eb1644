"""What every record that users write has in common."""

import re
from collections.abc import Iterable, Mapping
from typing import Annotated, Any

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError

from trainables.errors import UserError, did_you_mean


class Record(BaseModel):
    """A frozen, validated record. Unknown keys, NaN and infinities are errors."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)


def when_used(default: Any) -> Any:
    """A field that is written only where it is used, so that other files stay readable as format 1."""
    return Field(default, exclude_if=lambda value: value == default)


def refuse_newer_keys(path: object, error: ValidationError) -> None:
    """For a file that d2p2 wrote, in which an unknown key can only come from a later release."""
    if keys := [str(fault["loc"][-1]) for fault in error.errors() if fault["type"] == "extra_forbidden"]:
        raise newer_than_us(path, keys)


def newer_than_us(path: object, keys: Iterable[str]) -> UserError:
    return UserError(
        f"{path} is from a newer release: this one does not know its key {', '.join(keys)}. Upgrade "
        "d2p2-tune."
    )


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
