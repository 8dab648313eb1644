"""Where checkpoints are kept: a folder, or a prefix in S3. Both fail with OSError."""

import configparser
import os
import secrets
import shutil
from contextlib import suppress
from functools import cache
from pathlib import Path

S3 = "s3://"


class _Folder:
    """Only `create` makes the folder, so that a node that does not share it fails and says so."""

    def __init__(self, path: Path) -> None:
        self._path = path

    def create(self) -> None:
        self._path.mkdir(mode=0o700, parents=True, exist_ok=True)

    def read(self, name: str) -> bytes:
        return (self._path / name).read_bytes()

    def write(self, name: str, content: bytes) -> None:
        partial = self._path / f"{name}.partial"
        try:
            partial.write_bytes(content)
            os.replace(partial, self._path / name)
        finally:
            partial.unlink(missing_ok=True)

    def delete(self, name: str) -> None:
        (self._path / name).unlink(missing_ok=True)

    def names(self) -> list[str]:
        return os.listdir(self._path)

    def remove(self) -> None:
        shutil.rmtree(self._path, ignore_errors=True)


class _Bucket:
    def __init__(self, uri: str) -> None:
        # Otherwise the AWS client asks the cloud's metadata address for a region and for keys.
        os.environ.setdefault("AWS_EC2_METADATA_DISABLED", "true")
        from pyarrow import fs

        setting, profile = os.environ.get, _aws_profile()
        self._prefix = uri.removeprefix(S3).rstrip("/")
        self._files = fs.S3FileSystem(
            region=setting("AWS_REGION")
            or setting("AWS_DEFAULT_REGION")
            or profile.get("region")
            or "us-east-1",
            endpoint_override=setting("AWS_ENDPOINT_URL_S3")
            or setting("AWS_ENDPOINT_URL")
            or profile.get("endpoint_url"),
            connect_timeout=5,
        )
        self._listing = fs.FileSelector(self._prefix, allow_not_found=True)

    def create(self) -> None:
        """A prefix needs no making."""

    def read(self, name: str) -> bytes:
        with self._files.open_input_file(f"{self._prefix}/{name}") as file:
            return file.read()

    def write(self, name: str, content: bytes) -> None:
        with self._files.open_output_stream(f"{self._prefix}/{name}", compression=None) as file:
            file.write(content)

    def delete(self, name: str) -> None:
        with suppress(FileNotFoundError):
            self._files.delete_file(f"{self._prefix}/{name}")

    def names(self) -> list[str]:
        return [entry.base_name for entry in self._files.get_file_info(self._listing)]

    def remove(self) -> None:
        with suppress(FileNotFoundError):
            self._files.delete_dir(self._prefix)


def _aws_profile() -> dict[str, str]:
    """The settings of the chosen profile in AWS's config file. Arrow reads only its keys."""
    name, config = os.environ.get("AWS_PROFILE") or "default", configparser.RawConfigParser(strict=False)
    path = os.path.expanduser(os.environ.get("AWS_CONFIG_FILE") or "~/.aws/config")
    try:
        config.read(path, "utf-8-sig")
    except (configparser.Error, UnicodeError):
        raise OSError(f"{path} is not a readable AWS config file") from None
    section = next((each for each in (f"profile {name}", name) if config.has_section(each)), None)
    return dict(config[section]) if section else {}


@cache
def store_at(location: str) -> _Folder | _Bucket:
    """The store at a path or an s3:// address. Both kinds have the same methods."""
    return _Bucket(location) if location.startswith(S3) else _Folder(Path(location))


def unreachable(location: str, probe: str) -> str | None:
    """Why this machine cannot use a store in which another has left `probe`, if it cannot."""
    try:
        store, reply = store_at(location), f"{probe}-{secrets.token_hex(4)}"
        store.write(reply, store.read(probe))
        store.delete(reply)
    except OSError as error:
        return error.strerror or str(error)
    return None
