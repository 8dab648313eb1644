"""Exported configs: the YAML that `export` writes and `train` reads. It holds no seed."""

import math
from typing import Any

import pandas as pd
import yaml
from pydantic import Field, JsonValue

from search_spaces.sweep_file import Versioned
from trainables.config.recipe import Recipe
from trainables.config.run import effective
from trainables.problems.metrics import METRICS
from tuner.formatting import counted, epsilon_text, rounded_up, score_text
from tuner.privacy.provenance import Provenance, rows_of
from tuner.privacy.sweep_cost import Cost, plan_of
from tuner.reports.private_search import retraining_note
from tuner.results import front
from tuner.results.records import Records
from tuner.storage.manifest import Manifest


class ExportedConfig(Recipe, Versioned):
    expect: dict[str, JsonValue] = Field(default_factory=dict)  # it never changes what is trained


def config_of(records: Records, offer: pd.Series) -> str:
    """What `export` writes for an offer: the config of the first `offer.epoch` epochs of its trial."""
    manifest, trial = records.manifest, records.history.trials[int(offer["trial"])]
    recipe = manifest.recipe(trial.params, int(offer["epoch"]))
    settings = effective(recipe.model_dump() | {"sigma": trial.sigma, "epsilon": None})
    settings["epsilon"] = max(rounded_up(offer["epsilon"]), 1e-3) if offer["epsilon"] <= 1000 else None
    task = recipe.only_task().model_dump(mode="json", exclude_defaults=True)
    speed = recipe.speed.model_dump(mode="json", exclude_defaults=True)
    config = {
        "format": manifest.sweep.format,
        **task,
        **settings,
        "speed": speed or None,
        "expect": _expected(manifest, offer) | {"tuning": _tuning(manifest, records.cost)},
    }
    header = f"# {summary(manifest, offer)}\n"
    if note := smaller_budget_note(records, offer):
        header += f"# {note}\n"
    if records.private:
        header += f"# {retraining_note(records)}\n"
    header += "# `d2p2 train` works ε out again, and refuses to exceed `epsilon`.\n"
    values = {key: value for key, value in config.items() if value is not None}
    return header + yaml.dump(values, Dumper=_Dumper, sort_keys=False, allow_unicode=True)


def planned_statement(records: Records, offer: pd.Series) -> dict[str, Any]:
    """The privacy statement of the model that the offer's config will train."""
    from tuner.privacy.statement import statement, with_tuning  # SciPy is slow to import

    manifest, trial = records.manifest, records.history.trials[int(offer["trial"])]
    recipe = manifest.recipe(trial.params, int(offer["epoch"]))
    plan, layers_known = plan_of(manifest, trial)
    origin = Provenance.of({"n": plan.n, "tuning": _tuning(manifest, records.cost)})
    facts = statement(recipe, plan, tuning=origin.tuning(recipe, plan.n), caveats=manifest.facts.caveats)
    if not layers_known:
        # Only the worker that built the model knew its layers, so its figure stands.
        facts |= {"epsilon": float(offer["epsilon"]), "projection_dimensions": None, "sensitivity": None}
        facts["with_tuning"] = with_tuning(facts)
    return facts | {"trained": False, "seeded": None}


def summary(manifest: Manifest, offer: pd.Series) -> str:
    """What to expect of an offer, and what kind of figure that is."""
    metric, runs = manifest.sweep.metric, int(offer["confirmed_runs"])
    cost = f"Expect ε = {epsilon_text(offer['epsilon'])} at δ = {manifest.sweep.delta:g}"
    if not runs:
        score = score_text(metric, offer[f"val_{metric}"])
        return (
            f"{cost}, and validation {METRICS[metric].label} {score}: unconfirmed, from one run, so likely "
            "a little optimistic."
        )

    def figure(rows: str, name: str) -> str:
        mean, low, high = (score_text(metric, offer[f"confirmed_{rows}_{f}"]) for f in ("mean", "min", "max"))
        return f"{name} {METRICS[metric].label} {mean}" + (f" ({low} to {high})" if runs > 1 else "")

    figures = [
        figure(rows, name)
        for rows, name in (("val", "validation"), ("test", "test"))
        if pd.notna(offer[f"confirmed_{rows}_mean"])
    ]
    return f"{cost}, {' and '.join(figures)}: confirmed by {counted(runs, 'fresh seed')}."


def smaller_budget_note(records: Records, offer: pd.Series) -> str | None:
    """Says so if the validation rows cannot tell the offer from a much more private one."""
    metric = records.manifest.sweep.metric
    cheaper = front.as_good_for_less(records.offers, offer, metric, records.sampling_error)
    if cheaper is None:
        return None
    score = score_text(
        metric, cheaper["confirmed_val_mean" if cheaper["confirmed_runs"] else f"val_{metric}"]
    )
    return (
        f"A much smaller budget would do as well: ε = {epsilon_text(cheaper['epsilon'])} gives {score}, and "
        "the validation rows show no clear difference."
    )


def _expected(manifest: Manifest, offer: pd.Series) -> dict[str, Any]:
    metric, runs = manifest.sweep.metric, int(offer["confirmed_runs"])
    scores = {
        f"val_{metric}": offer["confirmed_val_mean" if runs else f"val_{metric}"],
        f"test_{metric}": offer["confirmed_test_mean"],
    }
    return {
        "epsilon": float(offer["epsilon"]),
        "delta": manifest.sweep.delta,
        **{name: round(float(value), 6) for name, value in scores.items() if math.isfinite(value)},
        "kind": "confirmed" if runs else "unconfirmed",
        "runs": runs or 1,
        "n": manifest.facts.n,
        "trial": int(offer["trial"]),
    }


def _tuning(manifest: Manifest, cost: Cost) -> dict[str, Any]:
    figures = cost.model_dump(mode="json", exclude_defaults=True)
    if cost.epsilon is not None:
        figures["epsilon"] = rounded_up(cost.epsilon)
    return figures | {"rows": rows_of(manifest.sweep)}


class _Dumper(yaml.SafeDumper):
    """Quotes text such as `1e5`, which PyYAML would leave bare and YAML 1.2 would read as a number."""

    def text(self, value: str) -> yaml.ScalarNode:
        bare = (value[:1].isalpha() or value[:1] == "/") and value.lower() not in ("true", "false", "null")
        return self.represent_scalar("tag:yaml.org,2002:str", value, style=None if bare else "'")


_Dumper.add_representer(str, _Dumper.text)
