"""Submit a sweep as a Ray job, and read the request on the head."""

import json
import os
import secrets
import tempfile
import time
from dataclasses import asdict, replace
from pathlib import Path

from search_spaces.document import Document
from search_spaces.sweep_file import SweepFile
from trainables.errors import UserError
from trainables.workers.bundle import Bundle
from tuner.cluster.options import READY, ClusterOptions
from tuner.jobs.client import Job, Jobs
from tuner.jobs.request import BUNDLE, read_request, sweep_folder, write_request

# Where Ray tells a job's driver what to pass on to its workers.
_JOB_CONFIG = "RAY_JOB_CONFIG_JSON_ENV_VAR"


def submit(jobs: Jobs, sweep: SweepFile, bundle: Bundle, out: str, options: ClusterOptions) -> Job:
    if running := [job for job in jobs.latest() if job.out == out and not job.over]:
        raise UserError(
            f"{running[0].name} is running on {jobs.url} already. Stop it first, or choose another --out."
        )
    name = Path(out).name
    with tempfile.TemporaryDirectory() as files:
        Path(files, BUNDLE).write_bytes(bundle.archive())
        write_request(Path(files), sweep=sweep.written(), out=out, cargo=asdict(bundle), site=asdict(options))
        metadata = {"d2p2": name, "out": out, "search": sweep.search}
        return jobs.start(f"d2p2-{secrets.token_hex(5)}", "job-run", Path(files), metadata)


def await_checks(jobs: Jobs, job: Job, seconds: float) -> tuple[Job, list[str]]:
    """Wait until the driver has checked its data and its nodes, or has ended. Gives its log so far."""
    deadline = time.monotonic() + seconds
    while True:
        job = jobs.job(job.id)
        lines = jobs.log(job)
        if job.over or any(line.startswith(READY) for line in lines) or time.monotonic() > deadline:
            return job, lines
        time.sleep(0.5)


def received() -> tuple[Document, Path, ClusterOptions]:
    """On the head: the sweep, its folder and its options."""
    request = read_request(same_version=True)
    bundle = Bundle(**request["cargo"] | {"roots": tuple(request["cargo"]["roots"])})
    # Workers would each be sent the working folder, and with it the bundle a second time.
    config = json.loads(os.environ.get(_JOB_CONFIG, "{}"))
    if config.get("runtime_env", {}).pop("working_dir", None):
        os.environ[_JOB_CONFIG] = json.dumps(config)
    options = replace(
        ClusterOptions(**request["site"]),
        address=os.environ.get("RAY_ADDRESS") or "auto",
        shipment=(bundle, Path(BUNDLE).resolve()),
    )
    return Document.of(request["sweep"], "the sweep"), sweep_folder(request["out"]), options
