"""Settings that change how fast a step runs, and never its ε."""

from typing import Annotated, Literal

from pydantic import Field

from trainables.config.schema import NUMERIC, Record


class Speed(Record):
    microbatch: Annotated[int, NUMERIC, Field(ge=1)] | None = None
    """Rows in memory at once. By default it is sized from the model and the device."""

    precision: Literal["float32", "bfloat16"] = "float32"
    """Of the model's products. Norms and the clipped sum are in float32 or wider either way."""

    gradients: Literal["fast", "reference"] = "fast"
    """`reference` is a loop over single rows."""
