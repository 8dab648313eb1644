"""What the commands that read a folder say of a private search. It has one row, whose ε is the total."""

import shlex
from typing import Any

from trainables.config.run import effective
from trainables.problems.metrics import METRICS
from tuner.formatting import epsilon_text, score_text
from tuner.privacy.sweep_cost import EXACT_SCORES
from tuner.reports.redaction import without_folders
from tuner.results.liveness import state_of
from tuner.results.records import Records, no_result
from tuner.storage.folder import MODEL
from tuner.storage.manifest import Manifest


def retraining_note(records: Records) -> str:
    again = epsilon_text(records.history.trials[0].last_epsilon)
    return (
        f"The search has trained this config already: its model is in the sweep's {MODEL}/ folder. To train "
        f"it again on the same rows costs ε = {again} MORE, on top of the search's "
        f"{epsilon_text(records.cost.epsilon)}. {EXACT_SCORES}"
    )


def rows_note(records: Records) -> str:
    """Goes under the table of `results` and `front`."""
    if not records.history.trials:
        return no_result(records.history)
    return f"Only the best run is released. {_score_note(records.manifest)}\n{records.cost.text()}"


def outcome_text(records: Records, table: str) -> str:
    if not records.history.trials:
        return no_result(records.history)
    model = records.folder / MODEL
    return (
        f"{table}\n\n{rows_note(records)}\n\nStatement: {shlex.quote(str(model / 'privacy.txt'))}\n"
        f"The model is trained. To use it: trainables.load_model({str(model)!r}).predict(rows)"
    )


def plan_rows(private: dict[str, Any], workers: int) -> list[list[str]]:
    least, most = map(epsilon_text, private["run_epsilon"])
    noise = private["count_noise"]
    return [
        ["Total ε", f"{epsilon_text(private['epsilon'])}, for the search and its model"],
        ["ε of one run", most if least == most else f"{least} to {most}, by config"],
        ["Score", f"counts with noise of {noise:.3g} rows" if noise else "exact, on public validation rows"],
        [
            "Runs",
            f"{private['mean_runs']:,} on average, and over three times that in 1 search of 20; "
            f"{workers} at a time on this machine",
        ],
        ["This plan", "describes the rows, and ε does not cover it"],
    ]


def page(records: Records) -> str:
    """The dashboard: the one result and its guarantee, with no time, count or figure."""
    from dashboards.page import selection_page

    manifest, history, sweep = records.manifest, records.history, records.manifest.sweep
    facts = {
        "Data": f"{sweep.dataset.title}, n = {manifest.facts.n:,}",
        "Model": without_folders(manifest.facts.model),
        "Budget": f"ε = {sweep.window[1]:g}, δ = {sweep.delta:g}",
        "Runs": f"hidden; {manifest.trials:,} on average",
    }
    shown: dict[str, Any] = {"facts": facts, "state": state_of(history).name, "absence": no_result(history)}
    if trial := history.trials.get(0):
        score = score_text(sweep.metric, getattr(trial.rows[0], f"val_{sweep.metric}"))
        settings = effective(trial.params | {"epochs": trial.epochs, "delta": None}) | trial.params
        shown["result"] = {
            "score": f"Validation {METRICS[sweep.metric].label} {score}",
            "score_note": _score_note(manifest),
            "settings": {k: without_folders(str(v)) for k, v in settings.items() if v is not None},
            "retraining": retraining_note(records),
            "cost": records.cost.headline,
            "conditions": records.cost.conditions,
        }
    return selection_page(sweep.title, shown)


def _score_note(manifest: Manifest) -> str:
    noised = "" if manifest.sweep.public_validation else "has noise added, and "
    return f"Its score {noised}was picked for being the best, so it is likely optimistic."
