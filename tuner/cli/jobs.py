"""The commands that hand a sweep to a cluster, follow it, and bring its results back."""

import shlex
import sys
import time
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from trainables.errors import UserError
from tuner.cli.shared import Autoscale, Checkpoints, Json, Parallel, Settings, SweepSource, own_command
from tuner.formatting import printable

if TYPE_CHECKING:
    from tuner.jobs.client import Job, Jobs

Address = Annotated[
    str | None,
    Option(metavar="URL", envvar="RAY_API_SERVER_ADDRESS", help="The head's dashboard: http://HOST:8265."),
]
Name = Annotated[
    str | None, Argument(metavar="NAME", help="A sweep's name or a job's id, if the cluster has several.")
]


def submit(
    sweep: SweepSource = None,
    address: Address = None,
    out: Annotated[
        str | None, Option(metavar="DIR", help="The sweep's folder on the head; by default $D2P2_RUNS/NAME.")
    ] = None,
    settings: Settings = None,
    checkpoints: Checkpoints = None,
    parallel: Parallel = None,
    autoscale: Autoscale = False,
    wait: Annotated[
        float,
        Option(metavar="SECONDS", min=0, help="How long to wait for the cluster's checks of the sweep."),
    ] = 120,
) -> None:
    """Hand a sweep to a cluster, and return. Submitted again, it resumes or extends."""
    from search_spaces.sweep_file import SweepFile
    from trainables.workers.bundle import MOST_BYTES
    from tuner.cluster.options import READY, ClusterOptions
    from tuner.cluster.packing import bundle_for, named_paths
    from tuner.jobs import submission
    from tuner.jobs.client import job_server
    from tuner.workflows.driver import folder_name, sweep_document

    resolved = sweep_document(sweep, None, settings or []).validate(SweepFile)
    if checkpoints and "://" not in checkpoints and not checkpoints.startswith(("/", "~")):
        raise UserError(f"--checkpoints {checkpoints} is a folder on the cluster. Give its absolute path.")
    options = ClusterOptions(None, checkpoints, parallel, autoscale)
    with job_server(address) as jobs:
        bundle = bundle_for(resolved, for_driver=True)
        for path in named_paths(resolved):
            if not bundle.carries(path):
                why = (
                    f"does not fit in {MOST_BYTES // 2**20} MB" if path.exists() else "is not on this machine"
                )
                _say(f"{path} {why}, so the cluster must have it at that path.")
        job = submission.submit(jobs, resolved, bundle, str(Path(out or folder_name(resolved))), options)
        _say(f"Submitted {job.name} as job {job.id}, with {bundle.size / 1024:,.0f} kB of files.")
        if wait:
            _say("Waiting for the cluster to check it. Ctrl-C leaves it running.")
            job, lines = submission.await_checks(jobs, job, wait)
            if job.state == "failed":
                raise UserError(jobs.failure(job))
            _say(*(line for line in lines if line.startswith((READY, "Warning: "))))
        print(f"{printable(job.name)} is {_STATES[job.state]}.")
        for command in ("status", "logs", "stop", "fetch")[3 * job.over :]:
            print(f"  {_command(command, job, jobs)}")


def status(name: Name = None, address: Address = None, json: Json = False) -> None:
    """Say how a cluster's sweeps are doing."""
    from json import dumps

    from tuner.jobs.client import job_server

    with job_server(address) as jobs:
        found = [
            {"name": job.name, "job": job.id, "state": _STATES[job.state], "news": _news(jobs, job)}
            for job in ([jobs.find(name)] if name else jobs.latest())
        ]
    if json:
        print(dumps(found))
        return
    lines = [f"{s['name']}: {s['state']} (job {s['job']})\n  {s['news']}".rstrip() for s in found]
    print(printable("\n".join(lines)) or f"No sweep has been submitted to {jobs.url} since its head started.")


def logs(
    name: Name = None,
    address: Address = None,
    follow: Annotated[bool, Option("--follow", "-f", help="Keep printing until the sweep ends.")] = False,
) -> None:
    """Print what a submitted sweep has said."""
    from tuner.jobs.client import job_server

    with job_server(address) as jobs:
        job, shown = jobs.find(name), 0
        while True:
            for line in (lines := jobs.log(job))[shown:]:
                print(printable(line), flush=True)
            if job.over or not follow:
                return
            time.sleep(2)
            job, shown = jobs.job(job.id), len(lines)


def stop(
    name: Name = None,
    address: Address = None,
    discard: Annotated[
        bool, Option("--discard", help="Needed for a private search, which loses all its work.")
    ] = False,
) -> None:
    """Stop a submitted sweep, keeping every finished epoch. Submit it again to resume."""
    from tuner.jobs.client import job_server

    with job_server(address) as jobs:
        job = jobs.find(name)
        if job.over:
            print(f"{printable(job.name)} is not running: it has {_STATES[job.state]}.")
            return
        if not job.resumable and not discard:
            raise UserError(
                f"{job.name} is a private search, which releases nothing and cannot resume if it is stopped. "
                "To stop it all the same, add --discard."
            )
        job = jobs.stop(job)
        print(printable(f"{job.name} has {_STATES[job.state]}.\n{_news(jobs, job)}".rstrip()))


def fetch(
    name: Name = None,
    address: Address = None,
    out: Annotated[Path | None, Option(metavar="DIR", help="Where to put it; by default runs/NAME.")] = None,
) -> None:
    """Copy a submitted sweep's results to this machine, whether or not it has finished."""
    from tuner.cli.text import outcome_text
    from tuner.jobs import retrieval
    from tuner.jobs.client import job_server
    from tuner.reports.pages import write_dashboard
    from tuner.results.records import Records
    from tuner.storage import folder as folders

    with job_server(address) as jobs:
        # A head forgets its jobs when it restarts, but the folders stay.
        known = name is None or any(name in (job.name, job.id, job.out) for job in jobs.sweeps())
        job = jobs.find(name) if known else None
        remote = job.out if job else str(name)
        archive = retrieval.fetch(jobs, remote)
    folder = out.expanduser() if out else Path("runs", Path(remote).name)
    with folders.locked(folder):
        retrieval.unpack(archive, folder)
        records = Records(folder)
        write_dashboard([records], folder / folders.DASHBOARD)
    if job and not job.over:
        _say(f"{job.name} is still running. These are its results so far.")
    print(outcome_text(records, own_command()))


def job_run() -> None:
    """What `submit` runs on the head."""
    from tuner.cli import text
    from tuner.console import Progress
    from tuner.jobs.submission import received
    from tuner.workflows import driver

    document, folder, options = received()
    print(text.outcome_text(driver.run_document(document, folder, Progress(), options), "d2p2"))


def job_pack() -> None:
    """What `fetch` runs on the head."""
    from tuner.jobs.retrieval import print_packed

    print_packed()


_STATES = {
    "pending": "starting",
    "running": "running",
    "succeeded": "finished",
    "failed": "failed",
    "stopped": "stopped",
}


def _news(jobs: "Jobs", job: "Job") -> str:
    if job.state == "failed":
        return jobs.failure(job)
    if job.state == "succeeded":
        return f"For its results: {_command('fetch', job, jobs)}"
    return next((line for line in reversed(jobs.log(job)) if line.strip()), "")


def _command(name: str, job: "Job", jobs: "Jobs") -> str:
    return printable(f"{own_command()} {name} {shlex.quote(job.out)} --address {shlex.quote(jobs.url)}")


def _say(*lines: str) -> None:
    for line in lines:
        print(printable(line), file=sys.stderr)
