"""Copy a sweep's folder from the head. A job server gives out only logs, so a job prints it as a zip."""

import base64
import io
import os
import secrets
import sys
import tempfile
import zipfile
from pathlib import Path

from trainables.errors import UserError, did_you_mean
from tuner.jobs.client import Jobs
from tuner.jobs.request import read_request, sweep_folder, write_request
from tuner.storage import folder as folders
from tuner.storage import ledger, manifest

_MARK = "zip "
_BYTES_PER_LINE = 3 * 2**14


def fetch(jobs: Jobs, out: str) -> zipfile.ZipFile:
    with tempfile.TemporaryDirectory() as files:
        write_request(Path(files), out=out)
        job = jobs.wait(jobs.start(f"d2p2-fetch-{secrets.token_hex(5)}", "job-pack", Path(files), {}))
    try:
        if job.state != "succeeded":
            raise UserError(jobs.failure(job))
        lines = [line.removeprefix(_MARK) for line in jobs.log(job) if line.startswith(_MARK)]
    finally:
        jobs.forget(job)
    try:
        archive = zipfile.ZipFile(io.BytesIO(base64.b64decode("".join(lines))))
        if archive.testzip() is None:
            return archive
    except (ValueError, zipfile.BadZipFile):
        pass
    raise UserError("The results arrived damaged. Check the free space on the head, and fetch them again.")


def print_packed() -> None:
    """On the head. The sweep may be running: the ledger only grows, and other files are replaced whole."""
    folder = sweep_folder(read_request(same_version=False)["out"])
    if not (folder / manifest.FILE).is_file():
        others = [path.parent.name for path in sorted(folder.parent.glob(f"*/{manifest.FILE}"))]
        hint = did_you_mean(folder.name, others) if others else "See `d2p2 status`."
        raise UserError(f"The head has no sweep in {folder}. {hint}")
    buffer = io.BytesIO()
    paths = [folder / manifest.FILE, folder / ledger.FILE, *sorted(folder.glob(f"{folders.MODEL}/*"))]
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        for path in paths:
            if path.is_file():
                content = path.read_bytes()
                whole = content[: content.rfind(b"\n") + 1] if path.name == ledger.FILE else content
                archive.writestr(path.relative_to(folder).as_posix(), whole)
    buffer.seek(0)
    while block := buffer.read(_BYTES_PER_LINE):
        sys.stdout.write(f"{_MARK}{base64.b64encode(block).decode()}\n")


def unpack(archive: zipfile.ZipFile, folder: Path) -> None:
    """Into a new folder, or over an earlier fetch of the same sweep. Hold the folder's lock."""
    theirs = archive.read(ledger.FILE) if ledger.FILE in archive.namelist() else b""
    ours = (folder / ledger.FILE).read_bytes() if (folder / ledger.FILE).exists() else b""
    with tempfile.TemporaryDirectory(dir=folder, prefix=".fetch") as staging:
        archive.extractall(staging)
        manifest.Manifest.read(Path(staging))  # a newer format is refused before it replaces anything
        files = [path.relative_to(staging) for path in Path(staging).rglob("*") if path.is_file()]
        replaced = [name for name in files if (folder / name).exists() and name.parts[0] == folders.MODEL]
        differs = any((folder / name).read_bytes() != Path(staging, name).read_bytes() for name in replaced)
        if differs or not theirs.startswith(ours):
            raise UserError(f"{folder} holds results that the cluster's sweep lacks. Choose another --out.")
        # The manifest first: a ledger without one would not be recognised as a sweep.
        for name in sorted(files, key=lambda name: str(name) != manifest.FILE):
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            os.replace(Path(staging, name), folder / name)
