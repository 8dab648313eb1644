"""Standard errors for a ledger from before they were recorded.

Every accuracy is a count of right answers over the number of validation rows, so their least common
denominator is that number, or a divisor of it, which only widens the intervals. Other metrics leave no such
trace. Only pages use these errors: such a sweep goes on exporting the configs that it did.
"""

import math
from fractions import Fraction

import numpy as np
import pandas as pd

_FEWEST_VALUES, _MOST_VALUES = 5, 50  # a few fractions may well share a factor, and fifty do not
_MOST_ROWS = 10**6


def validation_rows(accuracies: pd.Series) -> int | None:
    """None if the accuracies are too few to tell, or are not shares of one set of rows."""
    values = accuracies.dropna().unique()[:_MOST_VALUES]
    if len(values) < _FEWEST_VALUES:
        return None
    rows = math.lcm(*(Fraction(value).limit_denominator(_MOST_ROWS).denominator for value in values))
    if rows > _MOST_ROWS or np.abs(values * rows - np.rint(values * rows)).max() > 1e-9:
        return None
    return rows


def with_errors(metric: str, *tables: pd.DataFrame) -> tuple[pd.DataFrame, ...]:
    """One sweep's tables of epochs, with the missing errors filled in where that is possible."""
    if metric != "accuracy" or not any(table["standard_error"].hasnans for table in tables):
        return tables
    rows = validation_rows(pd.concat([table["val_accuracy"] for table in tables]))
    if rows is None:
        return tables

    def filled(table: pd.DataFrame) -> pd.DataFrame:
        share = (table["val_accuracy"] * rows + 2) / (rows + 4)  # as in `sampling_error.of_accuracy`
        errors = np.sqrt(share * (1 - share) / (rows + 4))
        return table.assign(standard_error=table["standard_error"].fillna(errors))

    return tuple(map(filled, tables))
