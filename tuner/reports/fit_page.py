"""Turn a fit's records into the `FitView` that its page is drawn from."""

from typing import Any

from dashboards.fit_view import Charge, FitView, Run, Score
from dashboards.labels import Column
from search_spaces.sweep_file import MODEL_PREFIX
from trainables.config.run import SETTINGS
from trainables.problems.metrics import METRICS
from tuner.formatting import decimals_for, epsilon_text
from tuner.privacy.fit_statement import opening, warnings_of
from tuner.reports.formats import as_records
from tuner.reports.redaction import publishable, without_folders
from tuner.results import tables
from tuner.results.fit import baseline_of
from tuner.results.records import Records

_FORMATS = {"sigma": ".4g", "p": "d", "batch_size": "d", "gamma": ".2g", "drift": ".3g", "lr": ".3g"}


def fit_view(records: Records) -> FitView:
    manifest, history, sweep = records.manifest, records.history, records.manifest.sweep
    metric, findings = METRICS[sweep.metric], history.findings
    decimals = decimals_for(sweep.metric, findings.scale[1] if findings and findings.scale else None)
    guarantee = {"epsilon": sweep.window[1], "delta": sweep.delta, "person": sweep.dataset.person}
    return FitView(
        name=sweep.title,
        state=records.state,
        facts=_facts(records),
        guarantee=opening(guarantee),
        warnings=tuple(warnings_of(manifest)),
        epsilon=sweep.window[1],
        metric=Column(sweep.metric, metric.label, f"Noisy {metric.label}", metric.share, decimals=decimals),
        baseline=baseline_of(records),
        held_out=any(each.mechanism.get("held_out") for each in history.releases),
        runs=_runs(records),
        charges=_charges(records),
        classes=dict(zip(findings.classes, findings.class_shares, strict=False)) if findings else {},
        columns=tuple(findings.columns) if findings else (),
        notes=tuple(map(without_folders, findings.notes)) if findings else (),
    )


def _facts(records: Records) -> dict[str, str]:
    """Until the survey has ended, n is 0 and the model is not known."""
    sweep, known = records.manifest.sweep, records.manifest.facts
    facts = {"Data": without_folders(sweep.dataset.title)}
    if known.n:
        facts["Data"] += f", about {known.n:,} {'people' if sweep.dataset.person else 'rows'}"
        facts["Model"] = without_folders(known.model)
        scored = sum(bool(trial.rows) and not trial.final for trial in records.history.searched)
        facts["Trials"] = f"{scored} of {known.trials}" if scored < known.trials else str(scored or "none")
    return facts | {"In all": f"ε = {epsilon_text(sweep.window[1])}, δ = {sweep.delta:g}"}


def _runs(records: Records) -> tuple[Run, ...]:
    manifest, trials = records.manifest, records.history.searched
    varied = [
        name
        for name in manifest.space.searched
        if name not in ("method", "p_fraction") and (name in SETTINGS or name.startswith(MODEL_PREFIX))
    ]
    rows, runs = as_records(publishable(tables.trial_table(manifest, trials))), []
    for trial, row in zip(trials, rows, strict=True):
        score = None
        if trial.interval:
            last = trial.rows[-1]
            score = Score(getattr(last, f"val_{manifest.sweep.metric}"), *trial.interval, last.epsilon)
        settings = {_heading(name): _text(name, row[name]) for name in (*_FORMATS, *varied)}
        runs.append(Run(trial.number, trial.final, row["method"], settings, score))
    return tuple(runs)


def _heading(name: str) -> str:
    return SETTINGS[name].symbol or SETTINGS[name].label if name in SETTINGS else name


def _text(name: str, value: Any) -> str:
    return "" if value is None else format(value, _FORMATS.get(name, ".3g" if type(value) is float else ""))


def _charges(records: Records) -> tuple[Charge, ...]:
    from trainables.accounting.gaussian_filter import limits  # SciPy is slow to import

    sweep, history = records.manifest.sweep, records.history
    whole = limits(sweep.window[1], sweep.delta).mu
    return tuple(
        Charge(
            f"{each.what} (before the data changed)" if number < history.void else each.what,
            each.stage,
            (each.mu / whole) ** 2,
        )
        for number, each in enumerate(history.releases)
    )
