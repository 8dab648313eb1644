"""A client of Ray's job server, with errors that a user can act on."""

import logging
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

from trainables.errors import UserError, did_you_mean
from tuner.cluster.access import REFUSED, authenticated
from tuner.cluster.local_ray import environment

_PORT = 8265
_SECONDS_TO_ANSWER = 20
# Ray's own lines at the top of every job's log.
_RAY_PREAMBLE = ("Runtime env is setting up", "Running entrypoint for job")
_NOT_INSTALLED = (
    "The head's `python` has no d2p2-tune. Install it on every node, in the Python that runs Ray."
)


@dataclass(frozen=True)
class Job:
    id: str
    name: str
    out: str  # the sweep's folder: absolute, or under the head's $D2P2_RUNS
    state: str  # pending, running, succeeded, failed or stopped
    message: str
    resumable: bool = True

    @property
    def over(self) -> bool:
        return self.state not in ("pending", "running")

    @property
    def state_text(self) -> str:
        return {"pending": "starting", "succeeded": "finished"}.get(self.state, self.state)


class Jobs:
    """Starts, finds and stops the jobs of d2p2 on one cluster. Get one from `job_server`."""

    def __init__(self, client: Any, url: str) -> None:
        self._client, self.url = client, url

    def start(self, job_id: str, arguments: str, files: Path, metadata: dict[str, str]) -> Job:
        """Run `d2p2 ARGUMENTS` on the head, in a copy of the folder `files`."""
        # By default `stop` kills a driver after 3 s, which may be too few to write the dashboard.
        settings = {"working_dir": str(files), "env_vars": {"RAY_JOB_STOP_WAIT_TIME_S": "30"}}
        self._client.submit_job(
            entrypoint=f"python -m tuner {arguments}",
            submission_id=job_id,
            runtime_env=settings,
            metadata=metadata,
        )
        return self.job(job_id)

    def job(self, job_id: str) -> Job:
        return _job(self._client.get_job_info(job_id))

    def sweeps(self) -> list[Job]:
        """Oldest first."""
        listed = self._client.list_jobs()
        ours = [job for job in listed if job.submission_id and "d2p2" in (job.metadata or {})]
        return [_job(job) for job in sorted(ours, key=lambda job: job.start_time or 0)]

    def latest(self) -> list[Job]:
        """The last job of each sweep."""
        return list({job.out: job for job in self.sweeps()}.values())

    def find(self, wanted: str | None) -> Job:
        """By a sweep's name or folder, or a job's id. With None, the only sweep, or the only one running."""
        latest = self.latest()
        if not latest:
            raise UserError(f"No sweep has been submitted to {self.url} since its head started.")
        if wanted is None:
            found = latest if len(latest) == 1 else [job for job in latest if not job.over]
        else:
            found = [job for job in self.sweeps() if job.id == wanted]
            found = found or [job for job in latest if wanted in (job.name, job.out)]
        if len(found) == 1:
            return found[0]
        if wanted and not found:
            names = [job.name for job in latest]
            raise UserError(f"{self.url} has no sweep called {wanted}. {did_you_mean(wanted, names)}")
        raise UserError(f"Say which sweep: {', '.join(job.out for job in found or latest)}.")

    def log(self, job: Job) -> list[str]:
        """Its whole lines."""
        *lines, _ = self._client.get_job_logs(job.id).split("\n")
        return [line for line in lines if not any(text in line for text in _RAY_PREAMBLE)]

    def stop(self, job: Job) -> Job:
        self._client.stop_job(job.id)
        return self.wait(job)

    def wait(self, job: Job) -> Job:
        while not job.over:
            time.sleep(0.3)
            job = self.job(job.id)
        return job

    def forget(self, job: Job) -> None:
        self._client.delete_job(job.id)

    def failure(self, job: Job) -> str:
        """Why a job failed, in its own words if it has any."""
        lines = self.log(job)
        text = "\n".join(lines)
        if "No module named tuner" in text or "python: not found" in text or "python: command not" in text:
            return _NOT_INSTALLED
        error_lines = [number for number, line in enumerate(lines) if line.startswith("Error: ")]
        if error_lines:
            return "\n".join(lines[error_lines[-1] :]).removeprefix("Error: ")
        return "\n".join([job.message.partition("\n")[0], *lines[-10:]])


@contextmanager
def job_server(address: str | None) -> Iterator[Jobs]:
    url = _url(address)
    # Ray would prefer these variables to the address that it is given.
    with authenticated(), environment({"RAY_API_SERVER_ADDRESS": url}):
        import requests
        from ray.exceptions import AuthenticationError
        from ray.job_submission import JobSubmissionClient

        for name in ("ray.dashboard.modules.dashboard_sdk", "ray._private.runtime_env.packaging"):
            logging.getLogger(name).setLevel(logging.ERROR)
        try:
            requests.get(f"{url}/api/version", timeout=_SECONDS_TO_ANSWER)  # Ray's client would wait for ever
            yield Jobs(JobSubmissionClient(url), url)
        except AuthenticationError:
            raise UserError(REFUSED.format(address=url)) from None
        except BrokenPipeError:
            raise
        except (ConnectionError, requests.RequestException):
            raise UserError(
                f"No Ray job server answers at {url}. Give the head's dashboard, usually on port {_PORT}, "
                "and check that the head and any tunnel to it are up. Sweeps that are running there go on."
            ) from None
        except RuntimeError as error:
            raise UserError(f"The job server at {url} refused: {str(error).strip()[-600:]}") from None


def _url(address: str | None) -> str:
    if not address:
        raise UserError(
            f"Give the cluster's --address, such as http://HOST:{_PORT}, or set RAY_API_SERVER_ADDRESS."
        )
    try:
        parts = urlsplit(address if "://" in address else f"http://{address}")
        port = "" if parts.port or "://" in address else f":{_PORT}"
    except ValueError:
        parts = urlsplit("")
    if parts.scheme not in ("http", "https") or not parts.hostname:
        raise UserError(f"{address} is not a job server's address. Write http://HOST:{_PORT}.")
    return f"{parts.scheme}://{parts.netloc}{port}{parts.path.rstrip('/')}"


def _job(details: Any) -> Job:
    metadata = details.metadata or {}
    state = details.status.value.lower()
    name, out = metadata.get("d2p2", ""), metadata.get("out", "")
    resumable = metadata.get("search") != "private"
    return Job(details.submission_id, name, out, state, details.message or "", resumable)
