"""The privacy statement of a fit: one sentence, and then every release with its price."""

import math
import secrets
from typing import Any

from search_spaces.sweep_file import SweepFile
from trainables.accounting.releases import Release
from tuner.formatting import delta_warnings, epsilon_text, printable, rounded_up
from tuner.storage.history import History
from tuner.storage.manifest import Manifest

FORMAT = 2
_NOT_COVERED = (
    "the folder owner-only/, and what the operators of the machines can see",
    "the file's format and header, and the settings that were declared: these are taken to be public",
    "code of your own that hides rows outside the model's layers, or that ends its process on some row",
    "any other use of the same rows, `d2p2 plan` included. `d2p2 spent` adds up several fits",
    "anything that a factory, or earlier preparation, fitted on the rows, such as a mean or a vocabulary",
    "attacks on timing, on memory use, or on floating-point arithmetic: the proof is for real numbers",
)


def unit_of(sweep: SweepFile) -> str:
    if sweep.dataset.person:
        return f"one person (all the rows with one value of {sweep.dataset.person}), added or removed"
    return "one row, added or removed"


def warnings_of(manifest: Manifest) -> list[str]:
    return [*manifest.facts.caveats, *delta_warnings(manifest.sweep.delta, manifest.facts.n)]


def statement(manifest: Manifest, history: History) -> dict[str, Any]:
    """ε is the budget itself: releases adapt to each other, so only a limit fixed in advance is proven."""
    from trainables.accounting.gaussian_filter import limits  # SciPy is slow to import
    from tuner.privacy.statement import person_terms

    sweep = manifest.sweep
    guarantee = {"epsilon": sweep.window[1], "delta": sweep.delta}
    return {
        "trained": True,
        "format": FORMAT,
        **guarantee,
        "with_tuning": guarantee,
        "warnings": warnings_of(manifest),
        "unit": unit_of(sweep),
        "person": sweep.dataset.person,
        "id": secrets.token_hex(8),  # so that two copies of this model are counted once
        "noisy_n": manifest.facts.n,
        "accountant": "a Gaussian filter, for fully adaptive composition (Smith and Thakurta 2022)",
        "limits": limits(**guarantee)._asdict(),
        "releases": list(map(_described, history.releases)),
        "seeded": False,
        "not_covered": [*_NOT_COVERED, *person_terms(sweep.dataset.person)],
        "versions": manifest.versions,
    }


def opening(facts: dict[str, Any]) -> str:
    """The guarantee in one sentence."""
    whose = (
        f"any one person (all the rows with one value of {facts['person']})"
        if facts["person"]
        else "any one row"
    )
    return (
        f"Everything in this fit's folder except owner-only/, the model included, is differentially private "
        f"with ε = {epsilon_text(facts['epsilon'])} and δ = {facts['delta']:g}: whether or not {whose} is in "
        f"the data, no conclusion that anyone draws from it becomes more than {_factor(facts['epsilon'])} "
        f"times as likely, give or take a chance of 1 in {int(1 / facts['delta'] + 1e-6):,}."
    )


def statement_text(facts: dict[str, Any]) -> str:
    limit = facts["limits"]
    lines = [
        opening(facts),
        *(f"Warning: {warning}" for warning in facts["warnings"]),
        "",
        "Every look at the rows was one of these releases, and was paid for before it was taken.",
        "",
        f"{'Share':>7}  {'μ':>9}  {'δ':>8}  Release",
        *(
            f"{(each['mu'] / limit['mu']) ** 2:7.2%}  {epsilon_text(each['mu']):>9}  {each['delta']:8.3g}  "
            f"{each['what']}: {_how(each['mechanism'])}"
            for each in facts["releases"]
        ),
        "",
        f"The prices add in μ² and in δ. They stay within μ = {epsilon_text(limit['mu'])} and "
        f"δ = {limit['delta']:.3g}, which were fixed in advance, and amount to the ε and δ above.",
        f"Accountant: {facts['accountant']}. The JSON form of this statement lets dp-accounting alone "
        "recompute each price and the total.",
        f"Versions: {', '.join(f'{name} {number}' for name, number in facts['versions'].items())}.",
        "Randomness: AES-256 in counter mode, with keys from the operating system that were not kept.",
        "",
        "Not covered by this ε:",
        *(f"- {item}" for item in facts["not_covered"]),
    ]
    return printable("\n".join(lines)) + "\n"


def _factor(epsilon: float) -> str:
    factor = rounded_up(math.exp(epsilon), 3)
    return f"{factor:,.0f}" if factor >= 1000 else f"{factor:g}"


def _described(release: Release) -> dict[str, Any]:
    return {key: getattr(release, key) for key in ("what", "mu", "delta", "stage", "mechanism")}


def _how(mechanism: dict[str, Any]) -> str:
    if mechanism["kind"] == "training":
        sigmas = mechanism["noise_multipliers"]
        return (
            f"{len(sigmas) * mechanism['steps_per_epoch']:,} steps of {mechanism['method']}, with sampling "
            f"rate {mechanism['sampling_probability']:.3g} and σ = {sigmas[0]:.4g}"
        )
    shown = f", shown only above {mechanism['threshold']:,}" if mechanism["kind"] == "threshold" else ""
    return f"counts with noise of {mechanism['noise']:.3g}{shown}"
