"""What the commands say of a fit."""

import shlex

from trainables.problems.metrics import METRICS
from tuner.formatting import epsilon_text, printable, score_text
from tuner.reports.fit_page import fit_view
from tuner.results.fit import figures_of
from tuner.results.records import Records
from tuner.storage.folder import DASHBOARD, MODEL


def outcome_text(records: Records, command: str) -> str:
    if records.history.stopped != "finished":
        return f"There is no model yet. {records.state.detail}"
    found, model = figures_of(records), records.folder / MODEL
    score, low, high = (
        score_text(found["metric"], found[key]) for key in ("score", "score_low", "score_high")
    )
    guess = (
        ""
        if found["baseline"] is None
        else f" Guessing gets {score_text(found['metric'], found['baseline'])}."
    )
    lines = [
        f"ε = {epsilon_text(found['epsilon'])} at δ = {found['delta']:g} in all, for {found['unit']}.",
        *(f"Warning: {warning}" for warning in found["warnings"]),
        f"Noisy {METRICS[found['metric']].label}: {score}. On new rows, expect {low} to {high}.{guess}",
        f"You may publish {records.folder}, except its owner-only/.",
        "",
        f"Statement: {model / 'privacy.txt'}",
        f"Dashboard: {(records.folder / DASHBOARD).resolve()}",
        f"Next: {command} predict {shlex.quote(str(model))} NEW_ROWS",
    ]
    return printable("\n".join(lines))


def rows_note(records: Records) -> str:
    """Goes under the table of `results` and `front`."""
    lines = [
        "Scores are noisy, and trials are noisier than the model. A run's ε is only a part of the fit's.",
        records.cost.text(),
        records.state.detail,
    ]
    return "\n".join(filter(None, lines))


def page(records: Records) -> str:
    from dashboards.page import fit_page  # the commands that only print tables need not import this

    return fit_page(fit_view(records))
