"""The commands for clusters: start a node, submit a sweep, follow it, and fetch its results."""

import shlex
import sys
import time
from json import dumps
from pathlib import Path
from typing import Annotated

from typer import Argument, Exit, Option

from trainables.errors import UserError
from tuner.cli.shared import Autoscale, Checkpoints, Json, Parallel, Settings, SweepSource, own_command
from tuner.cluster.signals import terminable
from tuner.formatting import printable
from tuner.jobs import client

Address = Annotated[
    str | None,
    Option(metavar="URL", envvar="RAY_API_SERVER_ADDRESS", help="The head's dashboard: http://HOST:8265."),
]
Name = Annotated[
    str | None, Argument(metavar="NAME", help="A sweep's name or a job's id, if the cluster has several.")
]


def node(
    head: Annotated[bool, Option("--head", help="Start a cluster, with Ray's Jobs API.")] = False,
    address: Annotated[
        str | None, Option(metavar="HOST:PORT", help="Join this head, as soon as it answers.")
    ] = None,
    host: Annotated[
        str,
        Option(
            metavar="ADDRESS",
            help="The address or name by which other nodes reach this one; 0.0.0.0 works it out. "
            "With any but loopback, Ray listens on every interface.",
        ),
    ] = "127.0.0.1",
    port: Annotated[
        int | None, Option(metavar="PORT", min=1024, max=65535, help="The head's port for nodes (6379).")
    ] = None,
    jobs_port: Annotated[
        int | None, Option(metavar="PORT", min=1024, max=65535, help="The head's port for `submit` (8265).")
    ] = None,
    cpus: Annotated[int | None, Option(metavar="N", min=0, help="The CPUs to offer; all by default.")] = None,
    gpus: Annotated[
        int | None, Option(metavar="N", min=0, help="The GPUs to offer; all that torch suits.")
    ] = None,
    wait: Annotated[
        int, Option(min=0, metavar="SECONDS", help="How long a worker waits for its head.")
    ] = 600,
    ray_arguments: Annotated[
        list[str] | None, Argument(metavar="ARGUMENT", help="Given after `--`, and passed on to `ray start`.")
    ] = None,
) -> None:
    """Run one node of a cluster, until Ctrl-C or SIGTERM. It needs a token in $RAY_AUTH_TOKEN."""
    from tuner.cluster import node
    from tuner.cluster.resources import torch_has_cuda

    gpus = 0 if gpus is None and not torch_has_cuda() else gpus
    if head == (address is not None):
        raise UserError("Give either --head, to start a cluster, or --address HOST:PORT, to join one.")
    if not head and (port or jobs_port):
        raise UserError("--port and --jobs-port are the head's. A worker has the head's port in --address.")
    counts = [f"--num-{kind}={n}" for kind, n in (("cpus", cpus), ("gpus", gpus)) if n is not None]
    arguments = [*counts, *(ray_arguments or [])]
    try:
        with terminable():
            if address is None:
                raise Exit(node.head(host, port or 6379, jobs_port or 8265, arguments))
            raise Exit(node.worker(host, address, wait, arguments))
    except KeyboardInterrupt:
        print("The node has stopped.", file=sys.stderr)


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
        float, Option(metavar="SECONDS", min=0, help="How long to wait for the cluster to check the sweep.")
    ] = 120,
) -> None:
    """Hand a sweep to a cluster, and return. Submitted again, it resumes or extends."""
    from search_spaces.sweep_file import SweepFile
    from trainables.workers.bundle import MOST_BYTES
    from tuner.cluster.options import READY, ClusterOptions
    from tuner.cluster.packing import bundle_for, named_paths
    from tuner.jobs import submission
    from tuner.workflows.driver import folder_name, sweep_document

    resolved = sweep_document(sweep, None, settings or []).validate(SweepFile)
    if checkpoints and "://" not in checkpoints and not checkpoints.startswith(("/", "~")):
        raise UserError(f"--checkpoints {checkpoints} is a folder on the cluster. Give its absolute path.")
    options = ClusterOptions(None, checkpoints, parallel, autoscale)
    with client.job_server(address) as jobs:
        bundle = bundle_for(resolved, for_driver=True)
        for path in named_paths(resolved):
            if not bundle.carries(path):
                too_large = f"does not fit in {MOST_BYTES // 2**20} MB"
                why = too_large if path.exists() else "is not on this machine"
                _say(f"{path} {why}, so the cluster must have it at that path.")
        job = submission.submit(jobs, resolved, bundle, str(Path(out or folder_name(resolved))), options)
        _say(f"Submitted {job.name} as job {job.id}, with {bundle.size / 1024:,.0f} kB of files.")
        if wait:
            _say("Waiting for the cluster to check it. Ctrl-C leaves it running.")
            job, lines = submission.await_checks(jobs, job, wait)
            if job.state == "failed":
                raise UserError(jobs.failure(job))
            _say(*(line for line in lines if line.startswith((READY, "Warning: "))))
        print(f"{printable(job.name)} is {job.state_text}.")
        for command in ["fetch"] if job.over else ["status", "logs", "stop", "fetch"]:
            print(f"  {_command(command, job, jobs)}")


def status(name: Name = None, address: Address = None, json: Json = False) -> None:
    """Show the state and the last log line of a cluster's sweeps."""
    with client.job_server(address) as jobs:
        found = [
            {"name": job.name, "job": job.id, "state": job.state_text, "news": _latest_message(jobs, job)}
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
    """Print the log of a submitted sweep."""
    with client.job_server(address) as jobs:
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
    with client.job_server(address) as jobs:
        job = jobs.find(name)
        if job.over:
            print(f"{printable(job.name)} is not running: it has {job.state_text}.")
            return
        if not job.resumable and not discard:
            raise UserError(
                f"{job.name} is a private search, which releases nothing and cannot resume if it is stopped. "
                "To stop it all the same, add --discard."
            )
        job = jobs.stop(job)
        print(printable(f"{job.name} has {job.state_text}.\n{_latest_message(jobs, job)}".rstrip()))


def fetch(
    name: Name = None,
    address: Address = None,
    out: Annotated[Path | None, Option(metavar="DIR", help="Where to put it; by default runs/NAME.")] = None,
) -> None:
    """Copy a submitted sweep's results to this machine, whether or not it has finished."""
    from tuner.cli.text import outcome_text
    from tuner.jobs import retrieval
    from tuner.reports.pages import write_dashboard
    from tuner.results.records import Records
    from tuner.storage import folder as folders

    with client.job_server(address) as jobs:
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


def _latest_message(jobs: client.Jobs, job: client.Job) -> str:
    if job.state == "failed":
        return jobs.failure(job)
    if job.state == "succeeded":
        return f"For its results: {_command('fetch', job, jobs)}"
    return next((line for line in reversed(jobs.log(job)) if line.strip()), "")


def _command(name: str, job: client.Job, jobs: client.Jobs) -> str:
    return printable(f"{own_command()} {name} {shlex.quote(job.out)} --address {shlex.quote(jobs.url)}")


def _say(*lines: str) -> None:
    for line in lines:
        print(printable(line), file=sys.stderr)
