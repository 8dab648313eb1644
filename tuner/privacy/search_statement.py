"""The privacy statement of a private search and the model that it selected."""

from collections.abc import Sequence
from typing import Any

from trainables.accounting.plan import Plan
from trainables.accounting.search_budget import GEOMETRIC, Budget
from trainables.config.recipe import Recipe
from tuner.formatting import epsilon_text
from tuner.privacy import statement as single
from tuner.privacy.sweep_cost import CONDITIONS

_PUBLIC_ROWS = "the validation rows, which were declared public, and all that was taken from them"
_APART = "No person has both training and validation rows."


def statement(
    recipe: Recipe, plan: Plan, budget: Budget, *, public_validation: bool, caveats: Sequence[str] = ()
) -> dict[str, Any]:
    """The keys of a single run's statement, with `epsilon` for the whole, and `search` to recompute it."""
    facts = single.statement(recipe, plan, caveats=caveats)
    person, units = recipe.dataset.person, recipe.dataset.units
    return facts | {
        "epsilon": budget.epsilon,
        "epsilon_nominal": None,
        "unit": single.unit_text(person, "training" if public_validation else "training or validation"),
        "accountant": "Rényi divergences, with RepeatAndSelectDpEvent",
        "sensitivity": None,
        "with_tuning": {"epsilon": budget.epsilon, "delta": budget.delta},
        "tuning": {"rows": "same", "search": "private", "epsilon": budget.epsilon, "delta": budget.delta},
        "search": {
            "mean_runs": budget.mean_runs,
            "distribution": "geometric",
            "shape": GEOMETRIC,
            "rho": budget.rho,
            "orders": list(budget.orders),
            "validation": "public" if public_validation else "noised",
            "count_noise": None if public_validation else budget.count_noise,
            "conditions": [*CONDITIONS, _APART] if person else list(CONDITIONS),
        },
        "not_covered": [
            *([_PUBLIC_ROWS] if public_validation else []),
            *single.split_terms(recipe, caveats),
            *single.person_terms(person),
            f"the numbers of training and validation {units}, the set of labels, and which warnings apply",
            "any other sweep or model on these rows, this config's included: their ε and δ add to these",
            single.FACTORIES,
            "attacks on timing, or on floating-point arithmetic: the proof is for real numbers",
        ],
    }


def statement_text(facts: dict[str, Any]) -> str:
    search, sigmas, dimensions = facts["search"], facts["noise_multipliers"], facts["projection_dimensions"]
    noise = f"{sigmas[0]:.4g}" if sigmas[-1] == sigmas[0] else f"{sigmas[0]:.4g}, falling to {sigmas[-1]:.4g}"
    counted = "one random validation row of each person" if facts.get("person") else "validation rows"
    training = f"{facts['method']} on {facts['n']:,} {single.units_of(facts)}"
    score = (
        "exact, on validation rows that were declared public"
        if search["count_noise"] is None
        else f"from counts of {counted}, with Gaussian noise of {search['count_noise']:.3g} rows"
    )
    projection = f"Projection: to {', '.join(map(str, dimensions))} dimensions; ε includes its effect."
    lines = [
        "This model, its config, its score and the search that chose it are together "
        f"(ε = {epsilon_text(facts['epsilon'])}, δ = {facts['delta']:g})-differentially private with respect "
        f"to {facts['unit']}.",
        *single.warning_lines(facts),
        "",
        f"Search: the best of a hidden, geometric number of independent runs, with mean "
        f"{search['mean_runs']:,} (Papernot and Steinke 2022).",
        f"Each run: Rényi divergence at most {search['rho']:.4g}·α, at α = "
        f"{' and '.join(map(str, search['orders']))}.",
        f"Score: {score}. No other rows were scored.",
        f"Training: {training}; epochs: {len(sigmas):,}, steps in each: {facts['steps_per_epoch']:,}.",
        f"Sampling: Poisson, with probability {facts['sampling_probability']:.6g}.",
        f"Noise: Gaussian, with multiplier {noise}.",
        *([projection] if dimensions else []),
        f"Accountant: {facts['accountant']}. The JSON form of this statement lets dp-accounting alone "
        "recompute ε.",
        f"Versions: {', '.join(f'{name} {number}' for name, number in facts['versions'].items())}.",
        "Randomness: from the operating system, with no seed. No key was kept.",
        "",
        "Conditions:",
        *(f"- {condition}" for condition in search["conditions"]),
        "",
        "Not covered by this ε:",
        *(f"- {item}" for item in facts["not_covered"]),
    ]
    return "\n".join(lines) + "\n"
