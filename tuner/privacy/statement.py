"""The privacy statement of a model, with all that dp-accounting needs to work its ε out again."""

import json
from collections.abc import Sequence
from importlib.metadata import version
from typing import Any

from trainables.accounting.accountant import epsilons, sensitivity_bins
from trainables.accounting.plan import Plan
from trainables.config.dataset import BY_POSITION, FACTORY_DRAWS
from trainables.config.run import LONG_SEED, RunConfig
from trainables.config.task import Task
from tuner.formatting import counted, delta_warnings, epsilon_text, printable
from tuner.privacy.sweep_cost import EXACT_SCORES, Cost

FORMAT = 1
# How the two files of a config's statement begin, by which `export` knows that it may replace them.
PLANNED_OPENINGS = {".json": '{\n  "trained": false,', ".txt": "No model has been trained yet."}
_LIBRARIES = ("d2p2-tune", "cryptography", "dp-accounting", "numpy", "scipy", "torch")
_BY_POSITION = (
    "which rows are held out: ε compares training sets that differ in one row, while every other row stays "
    "in its set. Removing a line from a file that is split by position moves other rows between the sets"
)
_BY_HASH = (
    "the shares of the rows that are held out. Given those, a row's set depends on that row alone, so ε "
    "holds for adding or removing any row of the source that does not fall among the held-out ones"
)
_BY_PERSON = (
    "the shares of the people who are held out. Given those, a person's set depends on their id alone, so ε "
    "holds for adding or removing anyone in the source who does not fall among the held-out ones"
)
FACTORIES = (
    "anything that a factory, or earlier preparation, fitted on the rows, such as a mean or a vocabulary"
)
_HELD_OUT = (
    "the validation and test rows, and whatever was taken from them, such as scores, scales and categories. "
    "{} has no guarantee"
)
_NOT_COVERED = (
    "any other model trained on these rows: its ε and δ add to these",
    FACTORIES,
    "training losses, timings and checkpoints",
    "attacks on timing, or on floating-point arithmetic: the proof is for real numbers, while gradients are "
    "rounded, and the noise takes finitely many values and ends at about 9.4σ",
)
_BINS = (
    "Each step's sensitivity is public, and at most one of these values, with these probabilities. Average "
    "the sampled Gaussian's hockey-stick curves over them, and add the tail."
)
_GUESSABLE = (
    "Its seed is short enough to guess, and against anyone who does there is no guarantee. Train without "
    "--seed for a model to release."
)
_RECOMPUTABLE = " The JSON form of this statement lets dp-accounting alone recompute ε."
_UNBOUNDED_TUNING = (
    "The sweep that chose this config ran on the same rows and has no ε, so the total has none."
)
_CHOICE = "the choice of this config, if it was tuned on the same rows"
_SAME_ROWS = (
    "It holds only if the sweep has not run again since the config was exported, and it leaves out any other "
    "sweep on these rows.",
    "It holds only if the data has not changed or been reordered. Just its name, split and n were checked.",
)
_TUNED = {
    "unknown": "Nothing is known of how this config was chosen.",
    "may-overlap": "This config was tuned on another file or split, which may share {units} with this one. "
    "For any shared {unit}, the choice has a cost that is not counted here.",
    "declared-disjoint": "Whoever trained this model declared that its config was tuned on data that is "
    "public or shares no {unit} with these, which d2p2 cannot verify. If so, tuning cost these {units} "
    "nothing.",
}


def statement(
    config: RunConfig,
    plan: Plan,
    *,
    seed: int | None = None,
    tuning: dict[str, Any] | None = None,
    caveats: Sequence[str] = (),
) -> dict[str, Any]:
    """Of a trained model. `tuning` has `rows` and, if they are the same as the sweep's, its `Cost`.

    `caveats` are the data's own reasons to read ε with care.
    """
    private, tuning = config.private, tuning or {"rows": "unknown"}
    unbounded = {"epsilon": None, "epsilon_nominal": None}
    values, probabilities, tail = sensitivity_bins(plan, config.delta)
    bins = {
        "meaning": _BINS,
        "values": values.tolist(),
        "probabilities": probabilities.tolist(),
        "tail": tail,
    }
    person = person_of(config)
    units = "people" if person else "rows"
    spent = {**(epsilons(plan, config.epochs, config.delta) if private else unbounded), "delta": config.delta}
    warnings = [_GUESSABLE] if seed is not None and seed < LONG_SEED else []
    terms = split_terms(config, caveats)
    if _BY_POSITION in terms and isinstance(config, Task) and config.dataset.path:
        warnings.append(BY_POSITION)  # a folder of format 1 may have recorded no caveats
    total = with_tuning(spent | {"tuning": tuning})
    warnings += [*caveats, *delta_warnings(config.delta, plan.n)]
    if total:
        cost = Cost.model_validate(tuning)
        warnings += [*cost.warnings, *cost.caveats]
        if config.delta * plan.n < 1:
            warnings += delta_warnings(total["delta"], plan.n)
    elif tuning["rows"] == "same" and private:
        warnings.append(_UNBOUNDED_TUNING)
    return {
        "trained": True,
        "format": FORMAT,
        **spent,
        "with_tuning": total,
        "warnings": list(dict.fromkeys(warnings)),
        "unit": unit_text(person),
        **({"person": person} if person else {}),
        "method": config.method,
        "n": plan.n,
        "sampling": "poisson",
        "sampling_probability": plan.q,
        "steps_per_epoch": plan.steps_per_epoch,
        "schedule": {"name": plan.schedule, "decay": plan.decay} if plan.decay else None,
        "noise_multipliers": [plan.sigma_in(e) for e in range(1, config.epochs + 1)] if private else None,
        "projection_dimensions": list(plan.dimensions),
        "accountant": "privacy-loss distributions",
        "seeded": seed is not None,
        "tuning": tuning,
        "not_covered": [
            _HELD_OUT.format(
                "A person who has rows among them too" if person else "A training row that is among them too"
            ),
            f"the number of training {units}, the set of labels, and which warnings apply",
            *_NOT_COVERED,
            *terms,
            *person_terms(person),
            _CHOICE,
        ],
        "versions": {name: version(name) for name in _LIBRARIES},
        "sensitivity": bins if private else None,
    }


def person_of(config: RunConfig) -> str | None:
    """The column that says whose each row is, if a person is the unit."""
    return config.dataset.person if isinstance(config, Task) else None


def unit_text(person: str | None, sets: str = "training") -> str:
    """What ε protects, among the rows of these sets."""
    if person is None:
        return f"one {sets} row, added or removed"
    return f"one person (one id in the column {person!r}), added or removed with all of their {sets} rows"


def person_terms(person: str | None) -> list[str]:
    """What ε leaves out about who counts as one person."""
    if person is None:
        return []
    return [
        f"someone who has several ids in the column {person!r}: each id is protected as a separate person"
    ]


def units_of(facts: dict[str, Any]) -> str:
    """What a statement's n counts."""
    return "people" if facts.get("person") else "rows"


def split_terms(config: RunConfig, caveats: Sequence[str]) -> list[str]:
    """What ε leaves out about the choice of the held-out rows: nothing, if the data brought its own sets."""
    if not isinstance(config, Task):
        return [_BY_POSITION]
    spec = config.dataset
    if spec.person:
        return [_BY_PERSON]
    if FACTORY_DRAWS in caveats:
        return [_BY_POSITION]
    if spec.split_rows is not None:
        return [_BY_HASH]
    if spec.split_key is not None:
        return [_BY_POSITION] if BY_POSITION in caveats else []
    # A folder of format 1 may have recorded no caveats, so only its settings can show that nothing was split.
    has_validation = spec.validation_path or config.validation == "test"
    has_test = spec.test_path or spec.test_size == 0
    return [] if has_validation and has_test and spec.train_rows is None else [_BY_POSITION]


def with_tuning(facts: dict[str, Any]) -> dict[str, float] | None:
    """The model's ε and δ plus the sweep's, if that ran on the same rows and has a bound."""
    tuning = facts["tuning"]
    if tuning["rows"] != "same" or None in (tuning["epsilon"], facts["epsilon"]):
        return None
    return {key: facts[key] + tuning[key] for key in ("epsilon", "delta")}


def total_line(facts: dict[str, Any]) -> str:
    """It goes right under the model's own ε, so that nobody takes that for the whole cost."""
    if total := facts["with_tuning"]:
        return (
            f"With the sweep that chose the config, the total is ε = {epsilon_text(total['epsilon'])} at "
            f"δ = {total['delta']:g}, on the conditions that the statement gives under Tuning."
        )
    if facts["tuning"]["rows"] == "declared-disjoint":
        return "Its config was tuned on other rows, by the word of whoever trained it."
    return "That leaves out any cost of choosing the config: see Tuning in the statement."


def warning_lines(facts: dict[str, Any]) -> list[str]:
    return [f"Warning: {printable(warning)}" for warning in facts["warnings"]]


def statement_json(facts: dict[str, Any]) -> str:
    return json.dumps(facts, indent=2, ensure_ascii=True, allow_nan=False) + "\n"


def statement_text(facts: dict[str, Any]) -> str:
    if facts["epsilon"] is None:
        return "This model has no privacy guarantee.\n"
    subject = (
        "This model is"
        if facts.get("trained", True)
        else f"{PLANNED_OPENINGS['.txt']} One that `d2p2 train` makes from this config, unchanged and on "
        "the same rows, will be"
    )
    sigmas, versions = facts["noise_multipliers"], facts["versions"]
    lines = [
        f"{subject} (ε = {epsilon_text(facts['epsilon'])}, δ = {facts['delta']:g})-differentially private "
        f"with respect to {facts['unit']}.",
        total_line(facts),
        *warning_lines(facts),
        "",
        f"Training: {facts['method']} on {facts['n']:,} {units_of(facts)}, for "
        f"{counted(len(sigmas), 'epoch')} of {counted(facts['steps_per_epoch'], 'step')}.",
        f"Sampling: Poisson, with probability {facts['sampling_probability']:.6g}.",
        f"Noise: Gaussian, with multiplier {_noise(sigmas, facts.get('schedule'))}.",
        *_projection(facts["projection_dimensions"]),
        f"Accountant: {facts['accountant']}.{_RECOMPUTABLE if facts.get('sensitivity') else ''}",
        f"Versions: {', '.join(f'{name} {number}' for name, number in versions.items())}.",
        f"Randomness: {_randomness(facts['seeded'])}",
        "",
        f"Tuning: {_tuning(facts)}",
        "",
        "Not covered by this ε:",
        *(f"- {item}" for item in facts["not_covered"]),
    ]
    return "\n".join(lines) + "\n"


def _noise(sigmas: list[float], schedule: dict[str, Any] | None) -> str:
    if sigmas[0] == sigmas[-1]:
        return f"{sigmas[0]:.4g}"
    rule = f" by the {schedule['name']} schedule, with decay {schedule['decay']:g}" if schedule else ""
    return f"falling from {sigmas[0]:.4g} to {sigmas[-1]:.4g}{rule}"


def _projection(dimensions: list[int] | None) -> list[str]:
    if dimensions is None:
        return [
            "Projection: layer by layer; ε includes its effect on the sensitivity. The sizes of this "
            "searched model's layers, which are needed to recompute ε, will be in the model's statement."
        ]
    sizes = f"{', '.join(map(str, dimensions))} dimensions{', layer by layer' if len(dimensions) > 1 else ''}"
    return [f"Projection: to {sizes}; ε includes its effect on the sensitivity."] if dimensions else []


def _randomness(seeded: bool | None) -> str:
    secret = "holds only while that seed is secret, cannot be guessed, and is used for no other model."
    if seeded is None:
        return (
            "AES-256 in counter mode, with a key from the operating system that is not kept. With --seed, "
            f"the guarantee {secret}"
        )
    if seeded:
        return f"from a seed. The guarantee {secret}"
    return "AES-256 in counter mode, with a key from the operating system that was not kept."


def _tuning(facts: dict[str, Any]) -> str:
    tuning = facts.get("tuning", {"rows": "unknown"})
    unit = "person" if facts.get("person") else "row"
    origin = _TUNED.get(tuning["rows"], "").format(unit=unit, units=units_of(facts))
    if "sweep" in tuning:
        cost = Cost.model_validate(tuning["sweep"])
        return f"{origin} For the sweep's own training rows, that cost is known. {cost.text()}"
    if tuning["rows"] != "same":
        return origin
    cost = Cost.model_validate(tuning)
    lines = [f"This config comes from a sweep on the same rows. {cost.text()}"]
    if total := facts["with_tuning"]:
        lines += [
            *(f"- {condition}" for condition in _SAME_ROWS),
            f"On those conditions, the sweep and this model together cost a training {unit} at most "
            f"ε = {epsilon_text(total['epsilon'])} at δ = {total['delta']:g}.",
        ]
    if cost.search == "private":
        lines.append(EXACT_SCORES)
    return "\n".join(lines)
