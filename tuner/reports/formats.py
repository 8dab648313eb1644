"""Tables as JSON and CSV, for programs."""

import json
from typing import Any

import pandas as pd

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r", "\n")


def as_records(table: pd.DataFrame) -> list[dict[str, Any]]:
    """With None for null. pandas' own JSON rounds numbers, and an ε must not be rounded down."""
    names = list(table.columns)
    columns = [table[name].astype(object).where(table[name].notna(), None).tolist() for name in names]
    return [dict(zip(names, values, strict=True)) for values in zip(*columns, strict=True)]


def as_json(value: Any) -> str:
    return json.dumps(
        as_records(value) if isinstance(value, pd.DataFrame) else value, allow_nan=False, default=str
    )


def as_csv(table: pd.DataFrame) -> str:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe."""

    def inert(value: Any) -> Any:
        return (
            f"'{value}" if isinstance(value, str) and value.lstrip(" ").startswith(_FORMULA_STARTS) else value
        )

    words = {
        name: table[name].map(inert)
        for name in table.columns
        if not pd.api.types.is_numeric_dtype(table[name])
    }
    return table.assign(**words).to_csv(index=False, lineterminator="\n")
