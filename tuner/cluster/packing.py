"""Choose which of the user's files are sent with a sweep to other machines."""

from collections.abc import Iterator
from pathlib import Path

from search_spaces.sweep_file import SweepFile
from trainables.config.references import moved_factory
from trainables.workers.bundle import Bundle


def bundle_for(sweep: SweepFile, *, for_driver: bool = False) -> Bundle:
    """Code comes first, so that it is never what is left behind for lack of room."""
    named = [path for path in named_paths(sweep) if for_driver or path != sweep.warm_start]
    return Bundle.of([*_code(named), *named])


def named_paths(sweep: SweepFile) -> list[Path]:
    """Every path that the sweep file names: data, code, `files` and `warm_start`."""
    found: list[Path] = []

    def note(path: Path) -> Path:
        found.append(path)
        return path

    sweep.only_task().relocated(note)
    moved_factory(sweep.sampler, note)
    return list(dict.fromkeys([*found, *sweep.files, *filter(None, [sweep.warm_start])]))


def _code(named: list[Path]) -> Iterator[Path]:
    """Each factory's file, and what it can import from its own folder."""
    for source in named:
        if source.suffix == ".py" and source.is_file():
            yield source
            yield from sorted(source.parent.glob("*.py"))
            for marker in sorted(source.parent.glob("*/__init__.py")):
                yield from sorted(marker.parent.rglob("*.py"))
