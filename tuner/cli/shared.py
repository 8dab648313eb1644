"""Arguments and helpers that several commands share."""

import shlex
import shutil
import sys
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from trainables.errors import UserError

SweepSource = Annotated[str | None, Argument(metavar="SWEEP", help="A sweep file, or a preset's name.")]
Folder = Annotated[Path, Argument(metavar="DIR", help="A sweep's folder.")]
ConfigFile = Annotated[Path, Argument(metavar="CONFIG", help="A file from `d2p2 export`.")]
Settings = Annotated[
    list[str] | None, Option("--set", metavar="KEY=VALUE", help="Override a key, such as space.lr=0.1.")
]
ConfigSettings = Annotated[
    list[str] | None, Option("--set", metavar="KEY=VALUE", help="Override a key, such as lr=0.1.")
]
Checkpoints = Annotated[
    str | None,
    Option(
        metavar="DIR|s3://…",
        help="A place that all nodes share; by default $D2P2_CHECKPOINTS, or else the sweep's folder.",
    ),
]
Parallel = Annotated[int | None, Option(metavar="N", min=1, help="The most trials to run at once.")]
Autoscale = Annotated[
    bool, Option("--autoscale", help="Ask for --parallel trials (16) at once, and wait for nodes that fit.")
]
Json = Annotated[bool, Option("--json", help="Print JSON.")]
Csv = Annotated[bool, Option("--csv", help="Print CSV.")]


def output_file(path: Path, opening: str, option: str = "--out") -> Path:
    """Where to write a file that starts with `opening`. Only an earlier one of its kind is replaced."""
    path = path.expanduser()
    if path.exists():
        if not path.is_file():
            raise UserError(f"{path} is not a plain file. Give {option} the name of one.")
        with path.open("rb") as file:
            start = file.read(len(opening.encode()))
        if start and start.lower() != opening.encode().lower():
            raise UserError(f"{path} holds something else, which would be lost. Choose another {option}.")
    path.parent.mkdir(parents=True, exist_ok=True)
    return path.resolve()


def own_command() -> str:
    """How to call this program again, from a shell that may not have it on its PATH."""
    script = Path(sys.argv[0])
    if script.name != "d2p2":
        return f"{shlex.quote(sys.executable)} -m tuner"
    if (found := shutil.which("d2p2")) and Path(found).resolve() == script.resolve():
        return "d2p2"
    in_local_venv = script.is_relative_to(Path.cwd() / ".venv")
    return shlex.quote(str(script.relative_to(Path.cwd()) if in_local_venv else script))
