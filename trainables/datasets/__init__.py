"""Read a task's dataset into rows that a model can take.

Every reader keeps one rule: how a row is encoded depends on that row, on what the user declared, and on the
validation rows. It never depends on another training row.
"""

from trainables.datasets.data import Data
from trainables.datasets.loading import load

__all__ = ["Data", "load"]
