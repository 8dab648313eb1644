"""A sweep's space with its defaults filled in and checked against the data and the model."""

import json
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from typing import TYPE_CHECKING, Any, Self

from search_spaces import budgeted
from search_spaces.document import Document
from search_spaces.entries import Choice, Entry, Range, ends, entry
from search_spaces.sweep_file import MODEL_PREFIX, SweepFile, WrittenSpace
from trainables.config.run import METHODS, applies

if TYPE_CHECKING:
    from optuna.distributions import BaseDistribution

Params = dict[str, Any]

# These decide which other settings apply, so they are drawn first.
SWITCHES = ("method", "clipping")


@dataclass(frozen=True)
class Space:
    """The search space. A point holds only the settings that apply to its method and clipping rule."""

    entries: Mapping[str, Entry]

    @classmethod
    def of(cls, sweep: SweepFile, document: Document, n: int, d: int) -> Self:
        given = sweep.space.given()
        defaults = (
            budgeted.default_space(sweep, n) if sweep.search == "budgeted" else _defaults(sweep, given, n)
        )
        for name, rival in (("epsilon", "sigma"), ("p_fraction", "p"), ("drift", "lr")):
            if rival in given:
                defaults.pop(name, None)
        if sweep.search == "private":
            del defaults["epsilon"]  # each run's σ is solved for its share of the total
        merged = {name: entry(written, Any) for name, written in defaults.items()} | given
        used = [name for name in merged if any(applies(name, case) for case in _cases(merged))]
        space = cls({name: merged[name] for name in sorted(used, key=lambda name: name not in SWITCHES)})
        space._check(sweep, document, n, d)
        return space

    @classmethod
    def from_written(cls, written: Mapping[str, Any]) -> Self:
        given = WrittenSpace.model_validate(dict(written)).given()
        return cls({name: given[name] for name in written})

    def written(self) -> dict[str, Any]:
        return {name: value.written() for name, value in self.entries.items()}

    @property
    def methods(self) -> tuple[str, ...]:
        methods = self.entries["method"]
        assert isinstance(methods, Choice)
        return methods.values

    @property
    def searched(self) -> list[str]:
        return [name for name, e in self.entries.items() if isinstance(e, Range) or len(e.values) > 1]

    def point(self, pick: Callable[[str, Entry], Any]) -> Params:
        """Ask `pick` for each setting that applies, given the ones before it."""
        params: Params = {}
        for name, options in self.entries.items():
            if name == "method" or applies(name, params):
                params[name] = pick(name, options)
        return params

    def size(self) -> float:
        """How many distinct points there are; infinite if any real range applies."""
        return sum(math.prod(_count(options) for options in case.values()) for case in self._by_case())

    def grid(self) -> Iterator[Params]:
        """Every point of a finite space. Methods take turns, so a grid cut short still has them all."""
        streams = [(list(case), product(*map(_values, case.values()))) for case in self._by_case()]
        while streams:
            for names, stream in list(streams):
                if (values := next(stream, None)) is None:
                    streams.remove((names, stream))
                else:
                    yield dict(zip(names, values, strict=True))

    def _by_case(self) -> list[dict[str, Entry]]:
        cases = []
        for switches in _cases(self.entries):
            case = {
                name: Choice((switches[name],)) if name in SWITCHES else options
                for name, options in self.entries.items()
                if applies(name, switches)
            }
            if case not in cases:
                cases.append(case)
        return cases

    def _check(self, sweep: SweepFile, document: Document, n: int, d: int) -> None:
        limits = [
            ("batch_size", n, f"the {n:,} training {sweep.dataset.units}"),
            ("p", d, f"the model's {d:,} trainable parameters"),
            ("epsilon", sweep.window[1], "the top of the sweep's epsilon"),
        ]
        for name, limit, what in limits:
            if name in self.entries and (most := ends(self.entries[name])[1]) > limit:
                message = f"{name} {most:,} is more than {what}. Use {limit:,} or less."
                raise document.error(("space", name), message)
        for name, options in self.entries.items():
            if sweep.search == "grid" and _count(options) == math.inf:
                message = f"a grid cannot cover the range of {name}. List values, or add `steps: 5`."
                raise document.error(("space", name), message)


def distribution(options: Entry) -> "BaseDistribution":
    """The entry for Optuna, whose choices must be scalars: any others stand as their JSON."""
    from optuna.distributions import CategoricalDistribution, FloatDistribution, IntDistribution

    if isinstance(options, Choice):
        return CategoricalDistribution([scalar(value) for value in options.values])
    if options.whole:
        return IntDistribution(int(options.low), int(options.high), log=options.log)
    return FloatDistribution(options.low, options.high, log=options.log)


def scalar(value: Any) -> Any:
    return json.dumps(value) if isinstance(value, list | dict) else value


def split(params: Params) -> tuple[Params, Params]:
    """A point's run settings, and its model's arguments."""
    arguments = {k.removeprefix(MODEL_PREFIX): v for k, v in params.items() if k.startswith(MODEL_PREFIX)}
    return {k: v for k, v in params.items() if not k.startswith(MODEL_PREFIX)}, arguments


def _defaults(sweep: SweepFile, given: Mapping[str, Entry], n: int) -> dict[str, Any]:
    """What is searched when the user says nothing. A grid varies only what the user lists."""
    low, high = sweep.window
    largest = max(1, min(n // 2, 16384))
    methods = [name for name, switches in METHODS.items() if switches.private]
    fixed = {"method": methods, "momentum": 0.9}
    if sweep.search == "grid":
        return fixed | {
            "epsilon": high,
            "p_fraction": 0.7,
            "batch_size": max(1, largest // 4),
            "gamma": 0.01,
            "lr": 0.1,
        }
    # Adam, and the paper's unscaled projection, take much larger steps at one learning rate.
    chosen = [v for name in ("optimizer", "projection_scale") if name in given for v in _values(given[name])]
    large_steps = "adam" in chosen or "paper" in chosen
    searched: dict[str, Any] = fixed | {
        "epsilon": {"low": low, "high": high, "log": True},
        "p_fraction": {"low": 0.1, "high": 1.0},
        "batch_size": {"low": max(1, largest // 16), "high": largest, "log": True},
        "gamma": {"low": 1e-3, "high": 1.0, "log": True},
        "lr": {"low": 1e-5 if large_steps else 1e-3, "high": 30.0, "log": True},
    }
    if sweep.model and sweep.model.hf:
        return searched | {"optimizer": "adam", "lr": {"low": 1e-6, "high": 0.1, "log": True}}
    if not sweep.dataset.pieces:
        return searched
    # A large table with hats learns best at a drift near 1, and averaging the weights takes out its noise.
    return searched | {"ema": 0.95, "lr": searched["lr"] | {"high": 100.0}}


def _cases(entries: Mapping[str, Entry]) -> Iterator[Params]:
    """Every combination of the `SWITCHES`."""
    for values in product(*(_values(entries.get(name, Choice((None,)))) for name in SWITCHES)):
        yield dict(zip(SWITCHES, values, strict=True))


def _values(options: Entry) -> Sequence[Any]:
    return options.values if isinstance(options, Choice) else range(int(options.low), int(options.high) + 1)


def _count(options: Entry) -> float:
    return math.inf if isinstance(options, Range) and not options.whole else len(_values(options))
