"""Choose the source for a task."""

from trainables.config.task import Task
from trainables.datasets.files import existing
from trainables.purse.source import Source
from trainables.purse.table_source import TableSource


def open_source(task: Task) -> Source:
    """It raises only for what is public: the settings, and the data's format, header and shape."""
    assert task.dataset.path is not None
    return TableSource(task.dataset, existing(task.dataset.path))
