"""Running a sweep: check everything, take the folder, run what is left, and leave a dashboard."""

import os
import re
import shlex
import shutil
import time
from collections.abc import Sequence
from pathlib import Path

from search_spaces.document import Document
from search_spaces.sources import Source, open_sweep
from search_spaces.sweep_file import SweepFile
from trainables.errors import UserError
from tuner import folder as folders
from tuner import ledger, manifest
from tuner.campaign import Campaign
from tuner.manifest import Manifest
from tuner.pages import write_dashboard
from tuner.progress import Progress
from tuner.search.strategies import lessons
from tuner.signals import terminable
from tuner.sweep import Records, Sweep


def run(sweep: Source, out: str | os.PathLike[str] | None = None, *, progress: bool = True) -> Sweep:
    """Run a sweep file, a preset or a mapping, in the folder `out` (by default `runs/NAME`).

    Run again, it resumes; with more `trials`, it extends. It starts a private Ray on this machine, unless
    the caller has already connected to one.
    """
    return Sweep(run_document(open_sweep(sweep), out, Progress(progress)))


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


def run_document(document: Document, out: str | os.PathLike[str] | None, progress: Progress) -> Records:
    began = time.time()
    sweep = document.validate(SweepFile)
    folder = Path(out).expanduser() if out else Path("runs", _folder_name(sweep))
    with progress.waiting("Loading the data and checking the model"):
        from tuner.prepare import (
            prepare,
        )  # torch is slow to import, and a mistyped key should not wait for it

        prepared = prepare(sweep, document)
    for warning in prepared.warnings:
        progress.warn(warning)
    wanted = prepared.manifest
    del prepared  # the workers load their own data
    with folders.locked(folder):
        records = _opened(folder, wanted)
        writer = ledger.Writer(folder, records.reader.offset)
        try:
            campaign = _campaign(records, writer, time.time() - began)
            _drive(campaign, folder, progress)
        finally:
            writer.close()
            records = Records(folder)
            write_dashboard([records], folder / folders.DASHBOARD)
    _check_outcome(campaign, records)
    return records


def _folder_name(sweep: SweepFile) -> str:
    name = sweep.name or (sweep.dataset.path.stem if sweep.dataset.path else sweep.title)
    return re.sub(r"[^\w.-]+", "-", name).strip(".-")[:100] or "sweep"


def _opened(folder: Path, wanted: Manifest) -> Records:
    if (folder / manifest.FILE).exists():
        records = Records(folder)
        if any(trial.rows for trial in records.history.trials.values()):
            folders.continued(folder, wanted).write(folder)
            records.refresh()
            return records
        # Not one epoch finished, so there is nothing to lose, and whatever was wrong may be fixed now.
        (folder / ledger.FILE).unlink(missing_ok=True)
        shutil.rmtree(folder / folders.CHECKPOINTS, ignore_errors=True)
    wanted.write(folder)
    return Records(folder)


def _campaign(records: Records, writer: ledger.Writer, setup_seconds: float) -> Campaign:
    history, earlier = records.history, records.manifest.sweep.warm_start
    history.apply(
        writer.append(
            {"event": "start", "setup_seconds": setup_seconds, "versions": records.manifest.versions}
        )
    )
    if earlier and history.lessons is None:
        teacher = Records(earlier)
        history.apply(
            writer.append({"event": "warm_start", "lessons": lessons(teacher.manifest, teacher.history)})
        )
    return Campaign(records.manifest, history, writer.append)


def _drive(campaign: Campaign, folder: Path, progress: Progress) -> None:
    reason = "failed"
    try:
        if not campaign.idle:
            with progress.following(campaign):
                _run_on_ray(campaign, folder, progress)
        reason = "failed" if campaign.fatal else campaign.search_ended or "trials"
        shutil.rmtree(folder / folders.CHECKPOINTS, ignore_errors=True)
    except (KeyboardInterrupt, SystemExit):
        reason = "interrupted"
        progress.say(
            f"Stopped, with every finished epoch saved. To resume: d2p2 run --out {shlex.quote(str(folder))}"
        )
        raise
    finally:
        campaign.record({"event": "stop", "reason": reason})


def _run_on_ray(campaign: Campaign, folder: Path, progress: Progress) -> None:
    from tuner.local_ray import connected
    from tuner.tune_bridge import run_trials  # a finished sweep need not wait for Ray's import

    # Ray sets a SIGTERM handler of its own as it starts, so ours comes second.
    with connected() as trial_environment, terminable():
        run_trials(campaign, folder, trial_environment, progress.update)


def _check_outcome(campaign: Campaign, records: Records) -> None:
    trials, sweep = records.history.searched, records.manifest.sweep
    if campaign.fatal or (trials and all(trial.status == "failed" for trial in trials)):
        raise UserError(f"Every trial failed. The last said:\n{campaign.fatal or trials[-1].error}")
    if not trials and records.history.rejected:
        raise UserError(
            f"Every config costs more than ε = {sweep.max_epsilon:g} in its first epoch. "
            "Raise `epsilon` or space.sigma, or leave sigma out to have it solved."
        )
