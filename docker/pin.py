"""Writes docker/pins from the versions installed here, which are those that the tests ran on: `make pins`."""

import re
import tomllib
from importlib.metadata import requires, version
from pathlib import Path

from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

ROOT = Path(__file__).parents[1]
# The image's CPU variant takes another build of torch, and none of CUDA.
FILES = {"torch.txt": r"torch|torchvision", "cuda.txt": r"nvidia-.*|cuda-.*|triton", "common.txt": r".*"}


def wanted() -> list[Requirement]:
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())
    extras = [each for name in ("timm", "text") for each in project["project"]["optional-dependencies"][name]]
    return list(
        map(Requirement, project["project"]["dependencies"] + extras + project["build-system"]["requires"])
    )


def needs(requirement: Requirement) -> list[Requirement]:
    return [
        need
        for need in map(Requirement, requires(requirement.name) or [])
        if not need.marker or any(need.marker.evaluate({"extra": e}) for e in {"", *requirement.extras})
    ]


def main() -> None:
    seen, waiting = set(), wanted()
    while waiting:
        if (requirement := waiting.pop()) not in seen:
            seen.add(requirement)
            waiting += needs(requirement)
    names = {canonicalize_name(requirement.name) for requirement in seen}
    for file, pattern in FILES.items():
        chosen = sorted(name for name in names if re.fullmatch(pattern, name))
        names -= set(chosen)
        lines = ["# Written by `make pins`.", *(f"{name}=={version(name)}" for name in chosen)]
        (ROOT / "docker/pins" / file).write_text("\n".join(lines) + "\n")


if __name__ == "__main__":
    main()
