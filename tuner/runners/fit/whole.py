"""A fit from start to end: open the purse, survey the rows, run the trials and the model, and save it."""

import os
import shutil
import time
from contextlib import suppress
from dataclasses import asdict, replace
from pathlib import Path

import safetensors.torch

from search_spaces.budgeted import unused_keys
from search_spaces.document import Document
from search_spaces.space import Space
from search_spaces.sweep_file import FORMAT, SweepFile
from trainables.accounting.gaussian_filter import limits
from trainables.basics import user_code
from trainables.basics.devices import default_device
from trainables.config.model import ModelSpec
from trainables.config.recipe import Recipe
from trainables.errors import UserError
from trainables.models.build import model_title, source_fingerprint
from trainables.models.stand_in import new_model
from trainables.purse.purse import Locked, Purse
from trainables.survey.questions import Outline
from trainables.survey.whole import survey
from trainables.workers.fit_job import FitWorker
from tuner.cluster.checkpoints import Checkpoints
from tuner.cluster.options import ClusterOptions
from tuner.cluster.signals import terminable
from tuner.console import Progress
from tuner.formatting import counted, delta_warnings
from tuner.privacy import fit_statement
from tuner.reports.model_folder import write_model
from tuner.reports.pages import write_dashboard
from tuner.results.fit import figures_of
from tuner.results.records import Records
from tuner.runners.fit import folder as folders
from tuner.runners.fit.controller import WEIGHTS, FitController
from tuner.runners.fit.monitor import FitMonitor
from tuner.runners.fit.shapes import Shapes
from tuner.runners.prepare import versions
from tuner.runners.tune.attempts import Attempts
from tuner.search.allocation import trial_count
from tuner.search.other_samplers import sampler_for
from tuner.storage import ledger, owner_only
from tuner.storage.book import Book
from tuner.storage.folder import CHECKPOINTS, DASHBOARD, MODEL, locked
from tuner.storage.manifest import Facts, Manifest

# It is given for every factory, since whether one draws could hang on one row.
_FACTORY = (
    "ε is for the rows that the dataset's factory returns. If it shuffles, splits or draws random numbers to "
    "make them, one row of its source may change the others, and has less protection."
)


def run_fit(
    sweep: SweepFile, document: Document, folder: Path, options: ClusterOptions, progress: Progress
) -> Records:
    began, delivered = time.time(), sweep.relocated(options.delivery())
    with progress.waiting("Opening the data"):
        rows = Locked(delivered)
        for function in filter(
            None, ((delivered.model or ModelSpec()).factory, delivered.loss, delivered.scorer)
        ):
            user_code.find(function)  # a fault here should cost nothing
        if delivered.sampler:
            sampler_for(delivered.sampler, 0)
    sweep, fingerprints = _completed(sweep, rows.outline), [rows.fingerprint, source_fingerprint(delivered)]
    with terminable(), locked(folder):
        if folders.is_done(folder, sweep, fingerprints):
            progress.say(f"{folder} holds this fit's model already, so nothing was run or spent.")
            return Records(folder)
        if keys := unused_keys(sweep):
            progress.warn(f"A fit scores the rows that it is given, so it ignores {', '.join(keys)}.")
        blank = Facts(0, [], [], "", "", None, _caveats(sweep, rows.outline))
        space = Space.from_written({"method": "dpsgd"})
        history = (
            records := folders.begin(folder, Manifest(sweep, space, blank, versions()), fingerprints, began)
        ).history
        # How long each step takes depends on the rows, so every event bears the time of the start.
        writer = ledger.Writer(folder, records.reader.offset, lambda: began)
        book, reason = Book(folder, history, writer), "failed"
        try:
            book.record({"event": "start", "setup_seconds": 0, "versions": versions()})
            purse = Purse(rows, limits(sweep.window[1], sweep.delta), book)
            manifest, shapes = _surveyed(records, document, purse, book, options, progress)
            # The folder's own manifest has no fingerprint.
            known = replace(manifest.facts, fingerprint=rows.fingerprint, model_fingerprint=fingerprints[1])
            controller = FitController(
                replace(manifest, facts=known), shapes, purse, book, folder, delivered.sampler
            )
            _run(controller, rows, folder, options, progress)
            _save(Records(folder), shapes)
            reason = "finished"
        except (KeyboardInterrupt, SystemExit):
            reason = "interrupted"
            progress.say(f"Stopped. Nothing is paid for twice. To resume: {options.resume_hint(folder)}")
            raise
        except UserError as error:
            raise UserError(f"{error}\n{_spent_so_far(Records(folder))}") from None
        finally:
            book.record({"event": "stop", "reason": reason})
            writer.close()
            write_dashboard([Records(folder)], folder / DASHBOARD)
            _backdate(folder, began)
    return Records(folder)


def _completed(sweep: SweepFile, outline: Outline) -> SweepFile:
    """With the model named, where the default of a fit is not that of a sweep."""
    model = sweep.model or ModelSpec()
    if outline.kind == "table" and outline.columns and not (model.name or model.factory or model.hf):
        sweep = sweep.model_copy(update={"model": model.model_copy(update={"name": "tabular"})})
    return sweep.model_copy(update={"format": FORMAT})


def _caveats(sweep: SweepFile, outline: Outline) -> list[str]:
    caveats = [_FACTORY] if sweep.dataset.factory else []
    if not sweep.dataset.person and (names := outline.details.get("named_like_people")):
        caveats.append(
            f"ε is per row, not per person. If someone can have several rows, fit with --person {names[0]!r} "
            "or whichever column says whose a row is."
        )
    return caveats


def _surveyed(
    records: Records,
    document: Document,
    purse: Purse,
    book: Book,
    options: ClusterOptions,
    progress: Progress,
) -> tuple[Manifest, Shapes]:
    """Survey the rows and settle the space, unless the runs have begun on an earlier survey."""
    manifest, history = records.manifest, book.history
    sweep, delivered = manifest.sweep, manifest.sweep.relocated(options.delivery())
    if history.findings is None:
        with progress.waiting("Surveying the rows, with noise"):
            book.record({"event": "findings", **asdict(survey(purse, delivered))})
    findings = history.findings
    assert findings is not None
    shapes = Shapes(delivered, findings)
    if not history.trials:
        space = Space.of(sweep, document, findings.n, sum(shapes.smallest))
        facts = replace(
            manifest.facts,
            n=findings.n,
            layer_sizes=list(shapes.smallest),
            classes=findings.classes,
            model=model_title(sweep, shapes.made_up),
            trials=trial_count(sweep.trials, findings.n, purse.left) if space.searched else 0,
        )
        manifest = Manifest(sweep, space, facts, versions())
        manifest.write(records.folder)
    facts, units = manifest.facts, "people" if sweep.dataset.person else "rows"
    for note in (
        *purse.outline.notes,
        *findings.notes,
        *dict.fromkeys(shapes.warnings),
        *facts.caveats,
        *delta_warnings(sweep.delta, facts.n),
    ):
        progress.warn(note)
    progress.say(f"{sweep.title}: {facts.model} ({facts.d:,} parameters) on about {facts.n:,} {units}.")
    if manifest.trials:
        progress.say(f"{counted(manifest.trials, 'trial')} will choose the model's config.")
    else:
        why = (
            "Nothing is tuned"
            if sweep.trials or not manifest.space.searched
            else "There is too little signal to tune"
        )
        progress.say(f"{why}, so all that is left goes to one default config, and no Ray is started.")
    return manifest, shapes


def _run(
    controller: FitController, rows: Locked, folder: Path, options: ClusterOptions, progress: Progress
) -> None:
    checkpoints = Checkpoints(owner_only.make(folder), options, controller.history)
    if not controller.done:
        checkpoints.open()
        monitor = FitMonitor(controller.manifest, controller.history, progress)
        attempts = Attempts(controller, checkpoints, progress, monitor)
        if controller.manifest.trials or options.address:
            _run_on_ray(controller, attempts, checkpoints, options, progress)
        else:
            run_here(attempts, rows, options)
    if not controller.done:
        raise UserError(controller.fatal or "The runs ended early.")
    checkpoints.remove()
    shutil.rmtree(folder / owner_only.FOLDER / CHECKPOINTS, ignore_errors=True)


def _run_on_ray(
    controller: FitController,
    attempts: Attempts,
    checkpoints: Checkpoints,
    options: ClusterOptions,
    progress: Progress,
) -> None:
    from tuner.cluster.session import joined  # a fit that does not tune need not wait for Ray's import
    from tuner.runners.tune.bridge import run_trials

    with joined(controller.manifest, options, progress, checkpoints) as cluster:
        run_trials(controller, attempts, cluster)


def run_here(attempts: Attempts, rows: Locked | None, options: ClusterOptions) -> None:
    """One run after another, in this process."""
    worker = FitWorker(default_device(), rows)
    while job := attempts.assign("here"):
        recipe = Recipe.model_validate_json(job["recipe"]).relocated(options.delivery())
        while attempts.report("here", worker.step(job, recipe)):
            pass


def _save(records: Records, shapes: Shapes) -> None:
    folder, trial = records.folder, records.history.final
    assert trial is not None
    if not (folder / MODEL).exists():
        weights = owner_only.read(folder, WEIGHTS)
        if weights is None:
            raise UserError(f"The model was trained, but {owner_only.FOLDER}/{WEIGHTS} is gone. Restore it.")
        recipe = records.manifest.recipe(trial.params, trial.epochs)
        here = (
            recipe.model
            and shapes.sweep.model
            and shapes.sweep.model.model_copy(update={"args": recipe.model.args})
        )
        model = new_model(recipe.model_copy(update={"model": here or recipe.model}), shapes.made_up)
        model.load_state_dict(safetensors.torch.load(weights))
        privacy = fit_statement.statement(records.manifest, records.history)
        text = fit_statement.statement_text(privacy)
        write_model(
            folder / MODEL, model, recipe.only_task(), shapes.made_up, figures_of(records), privacy, text
        )
    (folder / owner_only.FOLDER / WEIGHTS).unlink(missing_ok=True)


def _spent_so_far(records: Records) -> str:
    sweep, releases = records.manifest.sweep, records.history.releases
    share = sum(each.mu**2 for each in releases) / limits(sweep.window[1], sweep.delta).mu ** 2
    return (
        f"{share:.1%} of the budget is paid out. With the same --out, the fit goes on from there, "
        f"still within ε = {sweep.window[1]:g} in all."
    )


def _backdate(folder: Path, began: float) -> None:
    """The gap between two files' times would tell how long the rows took."""
    for path in (*folder.glob("*"), *folder.glob(f"{MODEL}/*"), folder):
        if (
            path.name in ("sweep.json", ledger.FILE, DASHBOARD, MODEL, owner_only.FOLDER)
            or path.parent != folder
        ):
            with suppress(OSError):  # a file system may keep its own times
                os.utime(path, (began, began))
