"""The command that tests a config's ε by attacking its training."""

from __future__ import annotations

import math
from json import dumps
from typing import TYPE_CHECKING, Annotated, Any

from typer import Exit, Option

from tuner.cli.shared import ConfigFile, ConfigSettings, Json
from tuner.formatting import counted, epsilon_text

if TYPE_CHECKING:
    from trainables.audit import Findings

FORMAT = 1
_NOTES = (
    "No audit can prove privacy: at best, it shows that these attacks found nothing.",
    "No model was saved. This report depends on the training rows, and ε does not cover it.",
)


def audit(
    config: ConfigFile,
    seed: Annotated[int | None, Option(metavar="N", min=0, help="Makes the audit repeatable.")] = None,
    runs: Annotated[
        int | None, Option(metavar="N", min=1, max=10**6, help="Runs to attack. More give a sharper bound.")
    ] = None,
    settings: ConfigSettings = None,
    json: Json = False,
) -> None:
    """Attack a config's training with canaries, and exit 1 if it leaks more than its ε allows."""
    from search_spaces.document import Document
    from tuner.console import Progress
    from tuner.reports.export import ExportedConfig

    recipe = Document.read(config).override(settings or []).validate(ExportedConfig)
    from trainables import datasets
    from trainables.audit import CONFIDENCE, Audit
    from trainables.basics.devices import default_device

    progress = Progress()
    with progress.waiting("Loading the data and checking the model"):
        device = default_device()
        planned = Audit(recipe, datasets.load(recipe).to(device), device, seed=seed, runs=runs)

    def on_run(done: int) -> None:
        if done % math.ceil(planned.runs / 5) == 0:
            progress.say(f"Run {done:,}/{planned.runs:,}")

    with progress.waiting(f"Attacking runs of {planned.steps:,} steps, {planned.canaries:,} canaries each"):
        found = planned.carry_out(on_run)
    report = {
        "format": FORMAT,
        "verdict": found.verdict,
        "epsilon": found.epsilon,
        "epsilon_lower_bound": found.lower_bound,
        "epsilon_reach": found.reach,
        "delta": recipe.delta,
        "confidence": CONFIDENCE,
        "method": recipe.method,
        "runs": planned.runs,
        "steps_per_run": planned.steps,
        "canaries_per_run": planned.canaries,
        "attack": found.attack,
        "canaries_tested": found.guesses.canaries,
        "guesses": found.guesses.made,
        "right_guesses": found.guesses.right,
        "real_rows": found.real_rows,
        "longest_clipped_gradient": found.longest_row,
        "seeded": seed is not None,
        "notes": list(_NOTES),
    }
    print(dumps(report) if json else _text(report, found, recipe.dataset.units))
    if found.verdict == "failed":
        raise Exit(1)


def _text(report: dict[str, Any], found: Findings, units: str) -> str:
    lines = [
        _verdict(found),
        "",
        f"Certified: ε ≤ {epsilon_text(found.epsilon)} at δ = {report['delta']:g}, for {report['method']}.",
        f"Measured:  ε ≥ {_floored(found.lower_bound)}, with {report['confidence']:.0%} confidence. "
        f"This many canaries can show at most {_floored(found.reach)}.",
        f"Canaries:  {report['canaries_per_run']:,} a run, in {counted(report['runs'], 'run')}. "
        f"The {found.attack} attack got {found.guesses.right:,} of {found.guesses.made:,} guesses right.",
        f"Clipping:  on the real model, the longest gradient of {found.real_rows} {units} is "
        f"{found.longest_row:.4g} times the limit.",
        "",
        *_NOTES,
    ]
    return "\n".join(lines)


def _verdict(found: Findings) -> str:
    if found.verdict == "passed":
        return "Passed: the audit found no more leakage than the certified ε allows."
    if found.verdict == "inconclusive":
        return "Inconclusive: there were too few canaries to test this ε. Raise --runs, or lower δ."
    fault = "training leaks more than the certified ε allows" if found.refuted else "a row escaped clipping"
    return f"FAILED: {fault}. Do not publish this ε, or a model trained this way."


def _floored(epsilon: float) -> str:
    """A lower bound is never rounded up."""
    return f"{math.floor(epsilon * 1000) / 1000:g}"
