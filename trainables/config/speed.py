"""Settings that change how fast a step runs, and never its ε."""

from typing import Annotated, Literal

from pydantic import Field

from trainables.config.schema import NUMERIC, Record


class Speed(Record):
    """How a step is computed. None of it changes ε.

    Args:
        microbatch: Rows in memory at once. By default it is sized from the model and the device.
        precision: Of the model's products. Norms and the clipped sum are in float32 or wider either way.
        gradients: `reference` is a slow loop over single rows, to check `fast` against.

    Raises:
        pydantic.ValidationError: A value is out of range.

    Example:
        ```python
        trainer = PrivateTrainer(model, config, n, speed=Speed(microbatch=64))
        ```
    """

    microbatch: Annotated[int, NUMERIC, Field(ge=1)] | None = None
    precision: Literal["float32", "bfloat16"] = "float32"
    gradients: Literal["fast", "reference"] = "fast"
