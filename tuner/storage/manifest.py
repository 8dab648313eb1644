"""A sweep as it was resolved against its data: the `sweep.json` beside the ledger."""

import json
from dataclasses import asdict, dataclass, field, fields
from pathlib import Path
from typing import Any, Self

from pydantic import ValidationError

from search_spaces.space import Params, Space, split
from search_spaces.sweep_file import DEFAULT_TRIALS, FORMAT, SweepFile
from trainables.config.recipe import Recipe
from trainables.config.run import effective
from trainables.config.schema import newer_than_us, refuse_newer_keys
from trainables.errors import UserError
from trainables.problems.metrics import METRICS
from tuner.storage.files import write_whole
from tuner.storage.ledger import check_format

FILE = "sweep.json"
# With only `time_limit` or `patience` to end it, a sweep still has this many trials at most.
MOST_TRIALS = 100_000
# Facts that are left out of the file while they have these values.
_OPTIONAL = {"trials": 0, "baseline": None, "class_rows": None, "rows_per_person": None}


@dataclass(frozen=True)
class Facts:
    """What was learnt by loading the data and building the model."""

    n: int
    layer_sizes: list[int]
    classes: list[str]
    model: str
    fingerprint: str  # of the rows
    model_fingerprint: str | None  # of the factory's source file
    caveats: list[str] = field(default_factory=list)  # what weakens every ε on these rows
    trials: int = 0  # how many a fit found that it could afford
    # Exact figures of the validation rows, which a private search and a fit must not have:
    baseline: float | None = None  # the sweep's metric for a model that ignores the inputs
    class_rows: list[int] | None = None  # how many are in each class
    rows_per_person: float | None = None  # with `dataset.person`: how many a row's person has, on average

    @property
    def d(self) -> int:
        return sum(self.layer_sizes)


@dataclass(frozen=True)
class Manifest:
    sweep: SweepFile
    space: Space
    facts: Facts
    versions: dict[str, str]

    @property
    def trials(self) -> int:
        """How many trials the search may run, repeats aside. For a private search, the mean."""
        sweep = self.sweep
        if sweep.search == "private":
            return sweep.trials or DEFAULT_TRIALS
        if sweep.search == "budgeted":
            return self.facts.trials
        open_ended = sweep.search == "grid" or sweep.time_limit or sweep.patience
        asked = sweep.trials or (MOST_TRIALS if open_ended else DEFAULT_TRIALS)
        return int(min(asked, self.space.size() * sweep.seeds))

    @property
    def score_unit(self) -> float:
        """The size of a usual score: 1, or for a metric in the target's units, the error of guessing."""
        return (self.facts.baseline or 1.0) if METRICS[self.sweep.metric].in_units else 1.0

    def recipe(self, params: Params, epochs: int) -> Recipe:
        """The run that a point of the space stands for."""
        settings, arguments = split(params)
        settings.pop("drift", None)  # a fit has worked out lr from it
        if length := effective({"epochs": self.sweep.epochs} | settings)["lr_epochs"]:
            settings["lr_epochs"] = length  # so that a repeat or an export of fewer epochs is the same run
        task = self.sweep.only_task().model_dump(exclude_defaults=True)
        if arguments:
            model = task.setdefault("model", {})
            model["args"] = {**model.get("args", {}), **arguments}
        return Recipe(**task, **settings, epochs=epochs, delta=self.sweep.delta, speed=self.sweep.speed)

    def write(self, folder: Path) -> None:
        facts = {k: v for k, v in asdict(self.facts).items() if k not in _OPTIONAL or v != _OPTIONAL[k]}
        stored = {
            "format": self.sweep.format,
            "sweep": self.sweep.written(),
            "space": self.space.written(),
            "facts": facts,
            "versions": self.versions,
        }
        write_whole(folder / FILE, json.dumps(stored, indent=2) + "\n")

    @classmethod
    def read(cls, folder: Path) -> Self:
        path = folder / FILE
        if not path.is_file():
            raise UserError(
                f"{folder} is not a sweep folder: it has no {FILE}. Give the folder that `d2p2 run` wrote."
            )
        try:
            stored: dict[str, Any] = json.loads(path.read_bytes())
            check_format(stored["format"], path, FORMAT)
            if unknown := set(stored["facts"]) - {each.name for each in fields(Facts)}:
                raise newer_than_us(path, sorted(unknown))
            sweep = SweepFile.model_validate(stored["sweep"])
            return cls(
                sweep, Space.from_written(stored["space"]), Facts(**stored["facts"]), stored["versions"]
            )
        except UserError:
            raise
        except (ValueError, KeyError, TypeError) as error:
            if isinstance(error, ValidationError):
                refuse_newer_keys(path, error)
            cause = str(error).splitlines()[0]
            raise UserError(
                f"{path} is damaged, or is not from d2p2 ({cause}). Restore it from a copy."
            ) from None
