"""The privacy statement of a trained model, with all that is needed to work its ε out again."""

from importlib.metadata import version
from typing import Any

from trainables.accountant import epsilons
from trainables.config import RunConfig
from trainables.plan import Plan
from tuner.wording import epsilon_text

FORMAT = 1
NOT_COVERED = (
    "the validation and test rows, and whatever was taken from them, such as scales and categories",
    "the number of training rows, and the set of labels",
    "training losses and checkpoints",
    "the choice of this config, if it was tuned on the same rows",
)


def statement(config: RunConfig, plan: Plan, *, seeded: bool) -> dict[str, Any]:
    unbounded = {"epsilon": None, "epsilon_nominal": None}
    return {
        "format": FORMAT,
        **(epsilons(plan, config.epochs, config.delta) if config.private else unbounded),
        "delta": config.delta,
        "unit": "one training row, added or removed",
        "method": config.method,
        "n": plan.n,
        "sampling": "poisson",
        "sampling_probability": plan.q,
        "steps_per_epoch": plan.steps_per_epoch,
        "noise_multipliers": [plan.sigma_in(e) for e in range(1, config.epochs + 1)]
        if config.private
        else None,
        "projection_dimensions": list(plan.dimensions),
        "accountant": "privacy-loss distributions",
        "seeded": seeded,
        "not_covered": list(NOT_COVERED),
        "versions": {name: version(name) for name in ("d2p2-tune", "numpy", "scipy", "torch")},
    }


def statement_text(facts: dict[str, Any]) -> str:
    if facts["epsilon"] is None:
        return "This model has no privacy guarantee.\n"
    sigmas, dimensions = facts["noise_multipliers"], facts["projection_dimensions"]
    noise = (
        f"{sigmas[0]:.4g}" if sigmas[0] == sigmas[-1] else f"falling from {sigmas[0]:.4g} to {sigmas[-1]:.4g}"
    )
    projection = f"to {', '.join(map(str, dimensions))} dimensions" + ", layer by layer" * (
        len(dimensions) > 1
    )
    lines = [
        f"This model is (ε = {epsilon_text(facts['epsilon'])}, δ = {facts['delta']:g})-differentially "
        f"private with respect to {facts['unit']}.",
        "",
        f"Training: {facts['method']} on {facts['n']:,} rows, for {len(sigmas)} epochs of "
        f"{facts['steps_per_epoch']} steps.",
        f"Sampling: Poisson, with probability {facts['sampling_probability']:.6g}.",
        f"Noise: Gaussian, with multiplier {noise}.",
        *([f"Projection: {projection}; ε includes its effect on the sensitivity."] if dimensions else []),
        f"Accountant: {facts['accountant']}, in d2p2-tune {facts['versions']['d2p2-tune']}.",
        "Randomness: from a seed. The guarantee holds only while that seed is secret, cannot be guessed, "
        "and is used for no other model."
        if facts["seeded"]
        else "Randomness: AES-256 in counter mode, with a key from the operating system that was not kept.",
        "",
        "Not covered:",
        *(f"- {item}" for item in facts["not_covered"]),
    ]
    return "\n".join(lines) + "\n"
