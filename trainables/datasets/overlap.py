"""Detect validation or test files that are copies of the training files."""

import filecmp
from dataclasses import dataclass, replace
from pathlib import Path

from trainables.config.task import DatasetSpec, Task
from trainables.datasets.data import Data
from trainables.datasets.files import existing
from trainables.datasets.folders import files_under, set_folders

CAVEAT = "Some validation or test rows are also training rows, and ε does not hold for those."


@dataclass(frozen=True)
class Overlap:
    """What to tell the owner of the data, if a held-out set is a copy of the training rows."""

    copy: str | None = None

    def noted(self, data: Data) -> Data:
        """The same rows, with the caveat that follows."""
        return replace(data, caveats=(*data.caveats, CAVEAT)) if self.copy else data


def find_overlap(task: Task, data: Data) -> Overlap:
    return Overlap(_copied_file(task.dataset))


def same_content(one: Path, other: Path) -> bool:
    """One file or folder under two names, or an exact copy."""
    if one.samefile(other):
        return True
    if not (one.is_dir() and other.is_dir()):
        return filecmp.cmp(one, other, shallow=False)
    ones, others = ([file.relative_to(folder) for file in files_under(folder)] for folder in (one, other))
    return ones == others and all(filecmp.cmp(one / name, other / name, shallow=False) for name in ones)


def _copied_file(spec: DatasetSpec) -> str | None:
    """What to tell a user whose validation or test rows are the training rows over again."""
    if spec.path is None:
        return None
    train, held_out = existing(spec.path), {"val": spec.validation_path, "test": spec.test_path}
    if train.is_dir():
        held_out |= set_folders(train, spec.validation_path, spec.test_path)
        train = held_out.pop("train") or train
    for key, path in held_out.items():
        if path and same_content(train, existing(path)):
            role = "validation" if key == "val" else "test"
            return (
                f"The {role} rows in {path.name} are the training rows. What is taken from {role} rows has "
                "no noise, so ε would not hold. Give other rows, or leave them out to have some held out."
            )
    return None
