"""A finished fit's headline figures."""

from typing import Any

from trainables.errors import UserError
from trainables.problems.metrics import METRICS
from tuner.privacy.fit_statement import unit_of, warnings_of
from tuner.results.records import Records


def baseline_of(records: Records) -> float | None:
    """The score of guessing, from the noisy sizes of the classes."""
    tally, findings = METRICS[records.manifest.sweep.metric].tally, records.history.findings
    is_unknown = records.manifest.sweep.loss and records.manifest.sweep.metric == "loss"
    guess = tally.guess(findings.class_shares) if tally and findings and not is_unknown else None
    return None if guess is None else round(guess, 4)


def figures_of(records: Records) -> dict[str, Any]:
    """What `fit --json` prints, and metrics.json holds."""
    manifest, trial = records.manifest, records.history.final
    if trial is None or trial.interval is None:
        raise UserError(f"The fit in {records.folder} has no model yet. Run it again to resume it.")
    sweep = manifest.sweep
    return {
        "epsilon": sweep.window[1],
        "delta": sweep.delta,
        "unit": unit_of(sweep),
        "metric": sweep.metric,
        "score": getattr(trial.rows[0], f"val_{sweep.metric}"),
        "score_low": trial.interval[0],
        "score_high": trial.interval[1],
        "baseline": baseline_of(records),
        "trials": manifest.trials,
        "method": trial.params["method"],
        "sigma": trial.sigma,
        "epochs": trial.epochs,
        "warnings": warnings_of(manifest),
    }
