"""Run a sweep: validate it, lock its folder, run the trials that are left, and write the dashboard."""

import os
import re
import shutil
import time
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from search_spaces.document import Document
from search_spaces.sources import Source, open_sweep
from search_spaces.sweep_file import DATASET_DEFAULTS, SweepFile
from trainables.errors import UserError
from tuner.cluster.checkpoints import Checkpoints
from tuner.cluster.options import ClusterOptions
from tuner.cluster.signals import terminable
from tuner.console import Progress
from tuner.reports.pages import write_dashboard
from tuner.results.records import Records
from tuner.runners.fit.folder import refuse_if_fit
from tuner.runners.private.folder import refuse_if_private
from tuner.runners.tune.attempts import Attempts
from tuner.runners.tune.controller import Controller
from tuner.runners.tune.monitor import Monitor
from tuner.search.sampler import lessons
from tuner.storage import folder as folders
from tuner.storage import ledger, manifest, secret_seed
from tuner.storage.manifest import Manifest
from tuner.sweep import Sweep, opened


def run(
    sweep: Source,
    out: str | os.PathLike[str] | None = None,
    *,
    progress: bool = True,
    address: str | None = None,
    checkpoints: str | os.PathLike[str] | None = None,
    parallel: int | None = None,
    autoscale: bool = False,
) -> Sweep:
    """Run a sweep, and return its results.

    Run again, it resumes; with more `trials`, it extends. It starts a private Ray on this machine, unless
    the caller has already connected to one or gives an `address`.

    Args:
        sweep: The path of a sweep file, the name of a preset, or a mapping with a sweep file's keys.
        out: The sweep's folder; by default `runs/NAME`.
        progress: Whether to show progress on standard error. If not, warnings are Python warnings.
        address: The `HOST:PORT` of the head of a Ray cluster that this machine is in, or `auto`.
        checkpoints: A folder or `s3://` URI that all nodes share; by default `$D2P2_CHECKPOINTS`, or else
            the sweep's folder.
        parallel: The most trials to run at once; by default, as many as fit.
        autoscale: Ask the cluster for `parallel` trials (16 by default), and wait for nodes that fit.

    Returns:
        The finished sweep. Its folder also holds `dashboard.html`.

    Raises:
        UserError: The sweep, its data or its model is invalid, the folder is in use or holds another
            sweep, the cluster cannot run it, or every trial failed.

    Example:
        ```python
        sweep = tuner.run({"dataset": "digits", "trials": 8, "epochs": 5}, "runs/digits")
        print(sweep.front())
        ```
    """
    options = ClusterOptions(address, os.fspath(checkpoints) if checkpoints else None, parallel, autoscale)
    return opened(run_document(open_sweep(sweep), out, Progress(progress), options))


def sweep_document(source: str | None, out: Path | None, settings: Sequence[str]) -> Document:
    """What the command line asks for. With no source, that is the sweep in `out`, or only the settings."""
    if source is not None:
        document = open_sweep(source)
    elif out and (out.expanduser() / manifest.FILE).exists():
        document = Document.of(Manifest.read(out.expanduser()).sweep.written(), str(out / manifest.FILE))
    elif settings:
        document = Document.of({}, "the sweep")
    else:
        raise UserError(
            "Name a sweep file or a preset, or give the data with --set dataset.path=FILE. Try `d2p2 demo`."
        )
    return document.override(settings)


def run_document(
    document: Document, out: str | os.PathLike[str] | None, progress: Progress, options: ClusterOptions
) -> Records:
    began = time.time()
    sweep = document.validate(SweepFile)
    folder = Path(out).expanduser() if out else Path("runs", folder_name(sweep))
    if sweep.search == "budgeted":
        from tuner.runners.fit.whole import run_fit  # imports torch

        return run_fit(sweep, document, folder, options, progress)
    refuse_if_fit(folder)
    if sweep.format > 1 and _holds_format_1(folder):
        sweep = _in_format_1(sweep)
    delivered = sweep.relocated(options.delivery())
    with progress.waiting("Loading the data and checking the model"):
        from tuner.runners.prepare import prepare, with_split  # a mistyped key need not wait for torch

        prepared = prepare(delivered, document)
    # The folder keeps the paths that the user wrote, which hold on the machine that it will be fetched to.
    wanted = replace(prepared.manifest, sweep=with_split(sweep, prepared.data))
    if sweep.search == "private":
        from tuner.runners.private.search import run_private  # imports torch and Ray

        return run_private(replace(prepared, manifest=wanted), folder, options, progress)
    for warning in prepared.warnings:
        progress.warn(warning)
    del prepared  # the workers load their own data
    with terminable(), folders.locked(folder):
        refuse_if_private(folder)
        records = _open_or_create(folder, wanted)
        writer = ledger.Writer(folder, records.reader.offset)
        try:
            controller = _controller(records, writer, time.time() - began, delivered)
            _drive(controller, folder, options, progress)
        finally:
            writer.close()
            records = Records(folder)
            write_dashboard([records], folder / folders.DASHBOARD)
    _check_outcome(controller, records)
    return records


def folder_name(sweep: SweepFile) -> str:
    name = sweep.name or (sweep.dataset.path.stem if sweep.dataset.path else sweep.title)
    return re.sub(r"[^\w.-]+", "-", name).strip(".-")[:100] or "sweep"


def _holds_format_1(folder: Path) -> bool:
    """Whether the folder has results of the first format, whose defaults a resumed sweep must keep."""
    if not (folder / manifest.FILE).is_file() or Manifest.read(folder).sweep.format > 1:
        return False
    return any(trial.rows for trial in Records(folder).history.trials.values())


def _in_format_1(sweep: SweepFile) -> SweepFile:
    unset = {key: None for key, default in DATASET_DEFAULTS.items() if getattr(sweep.dataset, key) == default}
    old: dict[str, Any] = {"format": 1, "dataset": sweep.dataset.model_copy(update=unset)}
    if sweep.model and sweep.model.fix_batchnorm == "auto":
        old["model"] = sweep.model.model_copy(update={"fix_batchnorm": True})
    if sweep.metric == "balanced_accuracy" and isinstance(sweep.class_weights, str):
        old["class_weights"] = None
    return sweep.model_copy(update=old).resolved(Path())


def _open_or_create(folder: Path, wanted: Manifest) -> Records:
    if (folder / manifest.FILE).exists():
        records = Records(folder)
        if any(trial.rows for trial in records.history.trials.values()):
            folders.continued(folder, wanted).write(folder)
            records.refresh()
            return records
        # Not one epoch finished, so there is nothing to lose, and whatever was wrong may be fixed now.
        (folder / ledger.FILE).unlink(missing_ok=True)
        shutil.rmtree(folder / folders.CHECKPOINTS, ignore_errors=True)
    (folder / secret_seed.FILE).unlink(missing_ok=True)  # a new sweep never reuses another's noise
    wanted.write(folder)
    return Records(folder)


def _controller(
    records: Records, writer: ledger.Writer, setup_seconds: float, delivered: SweepFile
) -> Controller:
    """Record the start of a session and, the first time, what the `warm_start` sweep has to teach."""
    history, versions = records.history, records.manifest.versions
    history.apply(writer.append({"event": "start", "setup_seconds": setup_seconds, "versions": versions}))
    if delivered.warm_start and history.lessons is None:
        earlier = Records(delivered.warm_start)
        taught = lessons(earlier.manifest, earlier.history)
        history.apply(writer.append({"event": "warm_start", "lessons": taught}))
    secret = secret_seed.kept_in(records.folder) if records.manifest.sweep.seed is None else None
    return Controller(records.manifest, history, writer.append, secret=secret, sampler=delivered.sampler)


def _drive(controller: Controller, folder: Path, options: ClusterOptions, progress: Progress) -> None:
    reason, checkpoints = "failed", Checkpoints(folder, options, controller.history)
    try:
        if not controller.idle:
            with progress.panel():
                _run_on_ray(controller, checkpoints, options, progress)
        reason = "failed" if controller.fatal else controller.search_ended or "trials"
        checkpoints.remove()
        shutil.rmtree(folder / folders.CHECKPOINTS, ignore_errors=True)
    except (KeyboardInterrupt, SystemExit):
        reason = "interrupted"
        progress.say(f"Stopped, with every finished epoch saved. To resume: {options.resume_hint(folder)}")
        raise
    finally:
        controller.record({"event": "stop", "reason": reason})


def _run_on_ray(
    controller: Controller, checkpoints: Checkpoints, options: ClusterOptions, progress: Progress
) -> None:
    from tuner.cluster.session import joined  # a finished sweep need not wait for Ray's import
    from tuner.runners.tune.bridge import run_trials

    checkpoints.open()
    attempts = Attempts(controller, checkpoints, progress, Monitor(controller, progress))
    with joined(controller.manifest, options, progress, checkpoints) as cluster:
        run_trials(controller, attempts, cluster)


def _check_outcome(controller: Controller, records: Records) -> None:
    trials, sweep = records.history.proposed, records.manifest.sweep
    if controller.fatal or (trials and all(trial.status == "failed" for trial in trials)):
        raise UserError(f"Every trial failed. The last said:\n{controller.fatal or trials[-1].error}")
    if not trials and records.history.rejected:
        raise UserError(
            f"Every config costs more than ε = {sweep.max_epsilon:g} in its first epoch. "
            "Raise `epsilon` or space.sigma, or leave sigma out to have it solved."
        )
