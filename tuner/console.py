"""Progress and warnings on standard error: a live panel in a terminal, and plain lines in a log."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import NamedTuple

from rich.console import Console, Group, RenderableType
from rich.live import Live
from rich.progress_bar import ProgressBar
from rich.table import Table
from rich.text import Text

from tuner.formatting import counted, duration, printable


class Best(NamedTuple):
    """The best result within one budget, as text."""

    budget: str
    score: str
    method: str
    trial: str


@dataclass(frozen=True)
class Snapshot:
    """How far a sweep has come."""

    statuses: dict[str, int]  # of the search's trials that have ended
    planned: int | None  # None if only a limit ends the search
    repeats: int
    seconds_left: float | None
    running: list[str]
    metric: str
    front: list[Best]
    real_runs: int | None = None  # that have ended, where the trials are rehearsals

    @property
    def done(self) -> int:
        return sum(self.statuses.values())

    @property
    def headline(self) -> str:
        noun = "trials" if self.real_runs is None else "rehearsals"
        text = f"{self.done}/{self.planned} {noun}" if self.planned else f"{self.done} {noun}"
        if self.real_runs:
            text += f", {counted(self.real_runs, 'real run')}"
        if self.repeats:
            text += f", {counted(self.repeats, 'repeat')}"
        return text if self.seconds_left is None else f"{text}, about {duration(self.seconds_left)} left"


class Progress:
    """Writes messages and progress. With `shown=False` it is silent, and warnings become Python warnings."""

    def __init__(self, shown: bool = True) -> None:
        self._console = Console(
            stderr=True, markup=False, highlight=False, emoji=False, soft_wrap=True, quiet=not shown
        )
        self._live: Live | None = None
        self._warned: set[str] = set()
        self._logged_front = ""

    def say(self, message: str) -> None:
        self._console.print(printable(message))

    def error(self, message: str) -> None:
        self._console.print(printable(message), style="red")

    def warn(self, message: str, *, once: str | None = None) -> None:
        """Of the warnings that share a `once`, only the first is shown."""
        if once in self._warned:
            return
        if once:
            self._warned.add(once)
        if self._console.quiet:
            warnings.warn(message, stacklevel=2)
        self._console.print(f"Warning: {printable(message)}", style="yellow")

    @contextmanager
    def waiting(self, what: str) -> Iterator[None]:
        if not self._console.is_terminal:
            self.say(f"{what}…")
        with self._console.status(Text(what)):
            yield

    @contextmanager
    def panel(self) -> Iterator[None]:
        """In a terminal, keep room for `show` to draw in."""
        if not self._console.is_terminal:
            yield
            return
        self._live = Live(Text("Starting Ray…"), console=self._console, transient=True, refresh_per_second=4)
        with self._live:
            yield

    @property
    def has_panel(self) -> bool:
        return self._live is not None

    def show(self, snapshot: Snapshot) -> None:
        """Redraw the panel or, in a log, write one line, which gives the front only if it has changed."""
        if self._live is not None:
            self._live.update(_panel(snapshot))
            return
        front = ", ".join(f"{best.score} at ε ≤ {best.budget}" for best in snapshot.front)
        news = f". Best {snapshot.metric}: {front}" if front and front != self._logged_front else ""
        self.say(snapshot.headline + news)
        self._logged_front = front


def _panel(snapshot: Snapshot) -> RenderableType:
    bar = ProgressBar(total=snapshot.planned, completed=snapshot.done, width=24)
    notes = [f"{count} {status}" for status, count in snapshot.statuses.items() if status != "complete"]
    top = Table.grid(padding=(0, 1))
    top.add_row(bar, Text(snapshot.headline, "bold"), Text(", ".join(notes), "dim"))
    running = Text(f"Epochs: {', '.join(snapshot.running)}", "dim", no_wrap=True, overflow="ellipsis")
    front = Table("ε ≤", snapshot.metric, "method", "trial", box=None, header_style="dim")
    for best in snapshot.front:
        front.add_row(*best)
    return Group(top, running, front)
