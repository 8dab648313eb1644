"""Read the user's table from a CSV, TSV or Parquet file."""

from trainables.datasets.tables.layout import Layout
from trainables.datasets.tables.reader import new_rows, read_table

__all__ = ["Layout", "new_rows", "read_table"]
