"""Choose the source for a task."""

from trainables.basics.devices import on_cpu
from trainables.basics.packing import Packing
from trainables.config.task import Task
from trainables.datasets.files import existing
from trainables.datasets.tables.typed import is_table_folder
from trainables.features import Extractor
from trainables.purse.array_source import ArraySource
from trainables.purse.builtin_source import BuiltinSource
from trainables.purse.factory_source import open_factory
from trainables.purse.folder_source import FolderSource
from trainables.purse.source import Source
from trainables.purse.table_source import TableSource

_ANY_IMAGE = (3, 64, 64)  # stands in for a shape that only the survey will find


@on_cpu()
def open_source(task: Task) -> Source:
    """It raises only for what is public: the settings, and the data's format, header and shape."""
    source = _source(task)
    if task.features:  # features that cannot be computed should cost nothing
        outline = source.outline
        shape = (len(outline.columns),) if outline.kind == "table" else outline.details.get("shape")
        has_tokens = task.dataset.text or (task.features.name == "hf" and outline.kind == "given")
        Extractor(
            task.features, _ANY_IMAGE if shape is None else shape, Packing.of_text(0) if has_tokens else None
        )
    return source


def _source(task: Task) -> Source:
    spec = task.dataset
    if spec.name:
        return BuiltinSource(task)
    if spec.factory:
        return open_factory(task, spec.factory)
    assert spec.path is not None
    path = existing(spec.path)
    if path.is_dir() and not is_table_folder(path):
        return FolderSource(task, path)
    return ArraySource(task, path) if path.suffix.lower() == ".npz" else TableSource(task, path)
