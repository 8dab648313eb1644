"""What one check found."""

from typing import Literal, NamedTuple


class Finding(NamedTuple):
    check: str
    verdict: Literal["ok", "warning", "failed"]
    detail: str  # It names no host, user or path, since a report is meant to be shared.
