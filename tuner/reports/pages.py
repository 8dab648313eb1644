"""Turn a sweep's records into the `View` that dashboards are drawn from, and write the page."""

import shlex
from collections.abc import Iterator, Sequence
from pathlib import Path

import pandas as pd

from dashboards.labels import Column
from dashboards.view import NOT_PRIVATE, Metric, Setting, Total, Validation, View
from search_spaces.entries import Choice, Range
from search_spaces.space import ends
from trainables.config.run import SETTINGS
from trainables.errors import UserError
from trainables.problems.class_hits import rarest_first
from trainables.problems.kinds import KINDS
from trainables.problems.metrics import METRICS
from tuner.formatting import decimals_for, duration
from tuner.reports import fit, private_search
from tuner.reports.export import config_of
from tuner.reports.redaction import publishable, without_folders
from tuner.results import front, tables
from tuner.results.by_class import hits_by_class
from tuner.results.records import Records
from tuner.results.recovered_errors import with_errors
from tuner.storage.files import write_whole
from tuner.storage.manifest import MOST_TRIALS, Facts, Manifest

# The settings that tables and figures show even if a sweep does not vary them, with their format in text.
MAIN_SETTINGS = {"sigma": ".4g", "p": "d", "batch_size": "d", "gamma": ".2g", "lr": ".3g"}


def write_dashboard(sweeps: Sequence[Records], path: Path) -> None:
    from dashboards.page import saved_page  # the commands that only print tables need not import this

    if len(sweeps) == 1 and sweeps[0].private:
        write_whole(path, private_search.page(sweeps[0]))
    elif len(sweeps) == 1 and sweeps[0].budgeted:
        write_whole(path, fit.page(sweeps[0]))
    else:
        write_whole(path, saved_page([view_of(each) for each in sweeps]))


def conclusions(records: Records, budget: float) -> list[str]:
    """What the page says of a budget and of the methods, for a terminal."""
    from dashboards.answers import opening, verdict_on_methods  # as above

    view = view_of(records)
    return [said for said in (opening(view, budget), verdict_on_methods(view)) if said]


def view_of(records: Records) -> View:
    """A snapshot with no seed in it, and no absolute path but those that an exported config needs."""
    if records.private:
        raise UserError(
            f"{records.manifest.sweep.title} is a private search, which has one result and nothing to plot "
            "or overlay. Open its dashboard by itself."
        )
    if records.budgeted:
        raise UserError(
            f"{records.manifest.sweep.title} is a fit, which has one model and noisy scores, and no front to "
            "plot or overlay. Open its dashboard by itself. `d2p2 spent` adds up several fits."
        )
    manifest, history, sweep = records.manifest, records.history, records.manifest.sweep
    results, repeats, offers = with_errors(sweep.metric, records.results, records.repeats, records.offers)
    trials = tables.trial_table(manifest, history.real)
    private = [method for method in manifest.space.methods if method != NOT_PRIVATE]
    # Copying every column for each method would take most of the time of a large sweep.
    places = results[[*front.POINT, "method", "status", "epsilon", f"val_{sweep.metric}", "standard_error"]]
    # The page draws a score beside the loss, so a sweep that tunes the loss shows the first metric.
    score = KINDS[sweep.kind].default_metric if sweep.metric == "loss" else sweep.metric
    return View(
        name=sweep.title,
        export_command=f"d2p2 export {shlex.quote(_short_path(records.folder))}",
        dataset=sweep.dataset.title,
        model=without_folders(manifest.facts.model),
        n=manifest.facts.n,
        people=sweep.dataset.person is not None,
        validation=_validation(manifest.facts),
        classes=len(manifest.facts.classes) if sweep.kind == "classification" else 0,
        delta=sweep.delta,
        window=sweep.window,
        metric=_metric(sweep.metric),
        methods=manifest.space.methods,
        settings=tuple(_setting(manifest, name) for name in manifest.space.searched if name != "epsilon"),
        main_settings=tuple(MAIN_SETTINGS),
        columns={column.name: column for column in _columns(results)},
        curves=(*(f"val_{name}" for name in sweep.metrics), "train_loss", "epsilon"),
        page_curves=tuple(dict.fromkeys((f"val_{score}", "val_loss", "epsilon"))),
        total=Total(records.cost.headline, tuple(records.cost.conditions)),
        state=records.state,
        planned_trials=manifest.trials if manifest.trials < MOST_TRIALS else None,
        elapsed=duration(history.seconds),
        updated=history.updated,
        fingerprint=manifest.facts.fingerprint,
        results=publishable(results),
        repeats=publishable(repeats),
        trials=publishable(trials),
        front=front.front(results, repeats, sweep.metric),
        method_fronts={
            method: front.front(places[places["method"] == method], repeats, sweep.metric)
            for method in private
        },
        offers=offers.assign(
            config=[config_of(records, offer) for _, offer in offers.iterrows()],
            class_hits=hits_by_class(history, offers),
        ),
    )


def _metric(name: str) -> Metric:
    metric = METRICS[name]
    return Metric(name, metric.label, metric.sign, (0, 1) if metric.share else metric.limits)


def _validation(facts: Facts) -> Validation:
    counts = facts.class_rows or []
    classes = tuple((facts.classes[index], counts[index]) for index in rarest_first(counts))
    return Validation(facts.baseline, classes, facts.rows_per_person or 1.0)


def _columns(results: pd.DataFrame) -> Iterator[Column]:
    for name, metric in METRICS.items():
        label = f"Validation {metric.label}"
        column = f"val_{name}"
        decimals = decimals_for(
            name, results[column].min() if metric.in_units and column in results else None
        )
        yield Column(column, label, label, metric.share, log=metric.sign < 0, decimals=decimals)
    for name, setting in SETTINGS.items():
        title = f"{setting.label} {setting.symbol}" if setting.symbol else setting.label
        yield Column(name, setting.symbol or setting.label, title, log=True)
    label = "Training loss (not covered by ε)"
    yield Column("train_loss", label, label)


def _short_path(folder: Path) -> str:
    """The folder as seen from here or, if that would spell out an absolute path, from its parent."""
    here, whole = Path.cwd().resolve(), folder.resolve()
    below = whole.is_relative_to(here) and here not in (here.parent, whole)
    text = str(whole.relative_to(here)) if below else "." if whole == here else whole.name
    return f"./{text}" if text.startswith(("-", "~")) else text


def _setting(manifest: Manifest, name: str) -> Setting:
    options = manifest.space.entries[name]
    listed = options.values if isinstance(options, Choice) else ()
    if not all(type(value) in (int, float) for value in listed):
        return Setting(name, listed=len(listed))
    low, high = ends(options)
    facts = manifest.facts
    least = 1 if name in ("batch_size", "p") else 0
    most = {"batch_size": facts.n, "p": facts.d, "p_fraction": 1}.get(name)
    log = options.log if isinstance(options, Range) else 0 < low * 8 <= high
    return Setting(name, (low, high), log, len(listed), (low != least, high != most))
