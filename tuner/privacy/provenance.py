"""Whether a config is being trained on the rows that it was tuned on, and what follows if it is not.

A config holds no fingerprint of its data, since one could confirm a guess at private rows. So rows can be
seen to be the same, by where they come from, but only the user can say that they are different.
"""

from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

from pydantic import ValidationError

from trainables.config.recipe import Recipe
from trainables.config.task import Task
from trainables.errors import UserError
from tuner.privacy.sweep_cost import Cost

_SOURCE = ("name", "path", "factory", "args")
# `person` also sets the unit, and an ε per row does not add to one per person.
_SELECTION = {
    "person",
    "subset",
    "train_rows",
    "validation_path",
    "test_path",
    "test_size",
    "split_key",
    "split_rows",
}


def rows_of(task: Task) -> dict[str, Any]:
    """The settings that decide which rows train."""
    rows = task.dataset.model_dump(mode="json", exclude_defaults=True, include={*_SOURCE, *_SELECTION})
    return rows | ({} if task.validation is None else {"validation": task.validation})


@dataclass(frozen=True)
class Provenance:
    """What a config says of its sweep. All is None in one that was written by hand."""

    cost: Cost | None = None
    rows: dict[str, Any] | None = None
    n: int | None = None
    proxy: bool = False  # the user's word that the sweep's data shares no row with that to be trained on

    @classmethod
    def of(cls, expect: dict[str, Any], written: Task | None = None, *, proxy: bool = False) -> Self:
        """`written` is the config before `--set`. It stands in for `rows`, which early exports lack."""
        n = int(expect["n"]) if str(expect.get("n")).isdecimal() else None
        with suppress(ValidationError):
            cost = Cost.model_validate(expect.get("tuning"))
            if isinstance(rows := expect["tuning"].get("rows"), dict):
                return cls(cost, rows, n, proxy)
        return cls(None, rows_of(written) if written and n else None, n, proxy)

    def check(self, task: Task) -> None:
        if self.proxy and (self._same_source(task) or self._shares_rows(task)):
            raise UserError(
                f"--proxy says that this config was tuned on other rows, but {task.dataset.title} is its "
                "sweep's data, or shares rows with it. Name the private rows, as in "
                "--set dataset.path=private.csv, or leave out --proxy."
            )

    def tuning(self, task: Task, n: int) -> dict[str, Any]:
        """The statement's part on tuning. Only on the sweep's own rows does its ε add to the model's."""
        if self.proxy:
            return {"rows": "declared-disjoint"}
        if self.cost is None:
            return {"rows": "unknown"}
        if self._same_rows(task, n):
            return {"rows": "same", **self.cost.described()}
        return {"rows": "may-overlap", "sweep": self.cost.described()}

    def warnings(self, recipe: Recipe, n: int) -> list[str]:
        """About settings that suited the sweep's data, and came along with the config."""
        if self.rows is None or self._same_rows(recipe, n):
            return []
        found = ["This is not the file or the split of the config's sweep, so its scores may not apply."]
        if not self.proxy and not self._same_source(recipe):
            found[0] += " If that sweep's data was public, or shares no row with this, say so with --proxy."
        if recipe.private and recipe.sigma is not None and self.n is not None and n > self.n:
            found.append(
                f"σ was solved for {self.n:,} {recipe.dataset.units}, and adds more noise than {n:,} "
                "need. To spend the whole budget, add --set sigma=auto."
            )
        now = rows_of(recipe)
        if not self._same_source(recipe):
            found += [
                f"dataset.{key} is still the sweep's, {now[key]}. To drop it, add --set dataset.{key}=null."
                for key in ("train_rows", "validation_path", "test_path")
                if key in now and now[key] == self.rows.get(key)
            ]
        return found

    def _same_rows(self, task: Task, n: int) -> bool:
        return self.rows == rows_of(task) and self.n == n

    def _same_source(self, task: Task) -> bool:
        if self.rows is None:
            return False
        now = rows_of(task)
        if all(now.get(key) == self.rows.get(key) for key in _SOURCE):
            return True
        from trainables.datasets.overlap import same_content  # it needs torch, which `export` does not

        for file in self._files():
            with suppress(OSError, ValueError, UserError):  # the sweep's data is not on this machine
                if task.dataset.path and same_content(task.dataset.path, file):
                    return True
        return False

    def _shares_rows(self, task: Task) -> bool:
        from trainables.datasets.overlap import shares_rows

        return task.dataset.path is not None and any(shares_rows(task, file) for file in self._files())

    def _files(self) -> list[Path]:
        """The sweep's held-out files too: its validation rows chose the config with no noise at all."""
        named = [(self.rows or {}).get(key) for key in ("path", "validation_path", "test_path")]
        return [Path(name) for name in named if isinstance(name, str)]
