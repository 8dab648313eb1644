"""What can be known of a private search before it spends anything."""

from typing import Any

from search_spaces.entries import Choice, Entry
from search_spaces.space import Params, ends
from trainables.accounting.accountant import accountant, check_delta
from trainables.accounting.plan import Plan
from trainables.accounting.search_budget import Budget
from tuner.runners.prepare import Prepared
from tuner.runners.private.validation import check_validation
from tuner.storage.manifest import Manifest


def checked_budget(manifest: Manifest) -> Budget:
    """Refuses a search whose costliest configs no σ fits."""
    sweep = manifest.sweep
    budget = Budget.within(sweep.window[1], sweep.delta, manifest.trials)
    for plan in _corners(manifest, budget):
        check_delta(sweep.epochs * plan.steps_per_epoch, sweep.delta)
    return budget


def preview(prepared: Prepared) -> dict[str, Any]:
    """For `d2p2 plan`. `run_epsilon` is what a config costs by itself, at the corners of the space."""
    manifest, sweep = prepared.manifest, prepared.manifest.sweep
    check_validation(sweep, prepared.data)
    budget = checked_budget(manifest)
    spent = [accountant(plan, sweep.delta).after_epochs(sweep.epochs) for plan in _corners(manifest, budget)]
    return {
        "epsilon": budget.epsilon,
        "mean_runs": budget.mean_runs,
        "run_epsilon": [min(spent), max(spent)],
        "count_noise": None if sweep.public_validation else budget.count_noise,
    }


def _corners(manifest: Manifest, budget: Budget) -> set[Plan]:
    """For each method, the configs that the shared bound fits worst and best, with σ solved."""

    def corner(method: str, worst: bool) -> Params:
        def pick(name: str, entry: Entry) -> Any:
            if name in ("batch_size", "p", "p_fraction", "decay"):
                return ends(entry)[worst == (name == "decay")]
            if not isinstance(entry, Choice):
                return entry.low
            harder = [value for value in entry.values if worst and value in ("layerwise", "exponential")]
            return method if name == "method" else (harder or entry.values)[0]

        return manifest.space.point(pick)

    facts, epochs = manifest.facts, manifest.sweep.epochs
    points = [corner(method, worst) for method in manifest.space.methods for worst in (False, True)]
    recipes = [manifest.recipe(point | {"sigma": 1.0}, epochs) for point in points]
    return {budget.solved(recipe.unsolved_plan(facts.n, facts.layer_sizes), epochs) for recipe in recipes}
