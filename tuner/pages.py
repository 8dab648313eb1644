"""From sweep folders to the dashboards package, which knows only tables."""

from collections.abc import Sequence
from pathlib import Path

from tuner.manifest import write_whole
from tuner.sweep import Records


def write_dashboard(sweeps: Sequence[Records], path: Path) -> None:
    write_whole(path, "\n".join(records.offers.to_html() for records in sweeps))
