"""A table's raw cells, from a file or a DataFrame, before their types are inferred."""

import functools
import re
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
import pyarrow as pa

from trainables.basics.spelling import fold, listed, tidy
from trainables.errors import UserError, did_you_mean

MOST_COLUMNS = 50_000


def name_key(name: str) -> str:
    return re.sub(r"[\s_-]", "", fold(name))


@dataclass(frozen=True)
class Sheet:
    """Columns by name. `locate` says where the user finds a row. `kept` masks the rows in use.

    `row_names` is a first column with no name, as pandas and R write. It only serves to compare files.
    """

    title: str
    cells: dict[str, pa.ChunkedArray]
    locate: Callable[[int], str]
    kept: np.ndarray
    delimiter: str | None = None
    warnings: tuple[str, ...] = ()
    first: int = 0
    row_names: pa.ChunkedArray | None = None
    _filtered: dict[str, pa.ChunkedArray] = field(default_factory=dict, init=False)  # `replace` empties it

    def __len__(self) -> int:
        return int(np.count_nonzero(self.kept))

    def only(self, rows: np.ndarray) -> Self:
        kept = np.zeros_like(self.kept)
        kept[np.flatnonzero(self.kept)[rows]] = True
        return replace(self, kept=kept)

    def parts(self, size: int) -> Iterator[Self]:
        """Consecutive runs of rows, without a copy. Work on a short run stays in cache."""
        for start in range(0, len(self.kept), size):
            yield replace(
                self,
                cells={name: cells.slice(start, size) for name, cells in self.cells.items()},
                kept=self.kept[start : start + size],
                first=self.first + start,
            )

    def place(self, row: int) -> str:
        return f"{self.title}, {self.locate(self.first + int(np.flatnonzero(self.kept)[row]))}"

    def has(self, wanted: str) -> bool:
        return name_key(wanted) in self._names

    def name(self, wanted: str) -> str:
        """This sheet's spelling of a column's name."""
        matches = [tidy(wanted)] if tidy(wanted) in self.cells else self._names.get(name_key(wanted), [])
        if len(matches) > 1:
            raise UserError(f"In {self.title}, {wanted!r} could be {listed(matches)}. Spell it exactly.")
        if not matches:
            raise no_column(self.title, wanted, list(self.cells))
        return matches[0]

    def column(self, wanted: str) -> pa.ChunkedArray:
        """The cells in use, as text or, where the file stores numbers, as numbers."""
        cells = self._in_use(self.name(wanted))
        if pa.types.is_dictionary(cells.type):
            cells = cells.cast(cells.type.value_type)
        if pa.types.is_duration(cells.type):
            return cells.cast(pa.duration("us"), safe=False).cast(pa.int64())
        if pa.types.is_decimal(cells.type):
            return cells.cast(pa.string()).cast(pa.float64())
        if pa.types.is_integer(cells.type) or pa.types.is_floating(cells.type):
            return cells
        try:
            return cells.cast(pa.string())
        except pa.ArrowException:
            raise UserError(
                f"In {self.title}, the column {wanted!r} holds {cells.type}, not numbers, text or dates. "
                "Add it to dataset.ignore, or split it into plain columns."
            ) from None

    def _in_use(self, name: str) -> pa.ChunkedArray:
        if self._mask is None:
            return self.cells[name]
        if 2 * len(self) > len(self.kept):
            return self.cells[name].filter(self._mask)
        # The validation rows are few, and are asked for again and again.
        if name not in self._filtered:
            self._filtered[name] = pa.chunked_array([self.cells[name].filter(self._mask).combine_chunks()])
        return self._filtered[name]

    @functools.cached_property
    def _mask(self) -> pa.Array | None:
        return None if self.kept.all() else pa.array(self.kept)

    @functools.cached_property
    def _names(self) -> dict[str, list[str]]:
        names: dict[str, list[str]] = {}
        for name in self.cells:
            names.setdefault(name_key(name), []).append(name)
        return names


def no_column(title: str, wanted: str, names: Sequence[str]) -> UserError:
    hint = did_you_mean(wanted, names, otherwise=f"Its columns are {listed(names, 30)}.")
    return UserError(f"{title} has no column called {wanted!r}. {hint}")


def distinct_names(
    title: str, names: Sequence[str], roles: Sequence[str] = ()
) -> tuple[list[str], list[str]]:
    """The names, with repeats numbered as pandas does it, and any warning. `roles` may not repeat."""
    if len(names) > MOST_COLUMNS:
        raise UserError(
            f"{title} has {len(names):,} columns, and the limit is {MOST_COLUMNS:,}. Save it as an .npz file."
        )
    repeated = [name for name, count in Counter(names).items() if name and count > 1]
    # The label's twin would be an input, and a person's would be saved as categories.
    if unclear := [name for name in repeated if name_key(name) in map(name_key, roles)]:
        raise UserError(f"{title} has more than one column called {listed(unclear)}. Rename all but one.")
    taken, seen, found = set(names), Counter[str](), []
    for name in names:
        new = name
        while name and seen[name] and new in taken:
            new, seen[name] = f"{name}.{seen[name]}", seen[name] + 1
        seen[name] = seen[name] or 1
        taken.add(new)
        found.append(new)
    renamed = listed(new for new, name in zip(found, names, strict=True) if new != name)
    warning = f"{title} has more than one column called {listed(repeated)}. The later are read as {renamed}."
    return found, [warning] if repeated else []


def read_frame(frame: Any) -> Sheet:
    """The cells of a pandas DataFrame."""
    columns = []
    for _, series in frame.items():
        try:
            cells = pa.array(series, from_pandas=True)
        except (pa.ArrowException, OverflowError):
            cells = pa.array(series.astype("string"), from_pandas=True)
        columns.append(cells if isinstance(cells, pa.ChunkedArray) else pa.chunked_array([cells]))
    return from_arrow("The DataFrame", [str(name) for name in frame.columns], columns)


def from_arrow(
    title: str, names: Sequence[str], columns: Sequence[pa.ChunkedArray], roles: Sequence[str] = ()
) -> Sheet:
    names, warnings = distinct_names(title, [tidy(name) for name in names], roles)
    kept = np.ones(len(columns[0]) if columns else 0, dtype=bool)
    return Sheet(
        title,
        dict(zip(names, columns, strict=True)),
        lambda row: f"row {row + 1:,}",
        kept,
        warnings=tuple(warnings),
    )
