"""The `d2p2` command: its subcommands, and how errors reach the user."""

import errno
import sys
from typing import Annotated

import typer
from typer import Option

from trainables.errors import UserError
from tuner.cli import audit, cluster, doctor, fitting, models, predict, reading, spending, sweeps
from tuner.formatting import printable
from tuner.platforms import check_platform

app = typer.Typer(
    help="Find the best accuracy at every privacy budget. Start with `d2p2 demo`.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,  # Typer's boxed help shows flags as if they took a <bool>
    context_settings={"help_option_names": ["-h", "--help"]},
)

for command in (
    sweeps.demo,
    sweeps.plan,
    sweeps.run,
    fitting.fit,
    spending.spent,
    cluster.submit,
    cluster.status,
    cluster.logs,
    cluster.stop,
    cluster.fetch,
    cluster.node,
    doctor.doctor,
    reading.results,
    reading.front,
    reading.dashboard,
    reading.serve,
    models.export,
    models.train,
    predict.predict,
    audit.audit,
    models.epsilon,
):
    app.command(short_help=command.__doc__)(command)  # or the list of commands would cut it short
app.command(hidden=True)(cluster.job_run)
app.command(hidden=True)(cluster.job_pack)


def _print_version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version

        print(f"d2p2-tune {version('d2p2-tune')}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[bool, Option("--version", callback=_print_version, help="Print the version.")] = False,
) -> None:
    """Options of the command as a whole."""


def main() -> None:
    """Run the command line. A user's mistake or a file error exits with status 2 and no traceback."""
    for stream in (sys.stdout, sys.stderr):
        # Files and pipes get UTF-8, as our readers expect; a terminal that cannot show ε should not crash.
        encoding = None if stream.isatty() else "utf-8"
        stream.reconfigure(encoding=encoding, errors="backslashreplace")  # type: ignore[union-attr]
    try:
        check_platform()
        app(prog_name="d2p2")
    except UserError as error:
        print(f"Error: {printable(str(error))}", file=sys.stderr)
        sys.exit(2)
    except OSError as error:
        where = f"{error.filename}: " if error.filename else ""
        advice = "Check the path and its permissions."
        if error.errno == errno.ENOSPC:
            advice = "Free some space, and run the command again."
        print(f"Error: {printable(where)}{error.strerror or error}. {advice}", file=sys.stderr)
        sys.exit(2)
