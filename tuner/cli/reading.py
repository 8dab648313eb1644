"""The commands that show what a sweep found."""

import gc
import shlex
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from trainables.errors import UserError
from tuner.cli.shared import Csv, Folder, Json, output_file


def results(
    folder: Folder,
    json: Json = False,
    csv: Csv = False,
    repeats: Annotated[bool, Option("--repeats", help="Print the fresh-seed runs instead.")] = False,
    optuna: Annotated[
        Path | None,
        Option(metavar="FILE", help="Write the trials as a journal for optuna-dashboard instead."),
    ] = None,
) -> None:
    """Print a row for every epoch of every trial."""
    from tuner.cli.text import print_rows
    from tuner.formatting import printable
    from tuner.results.records import Records

    records = Records(folder.expanduser())
    if optuna:
        from tuner.reports.study import JOURNAL_OPENING, build_study, write_journal

        if json or csv or repeats:
            raise UserError("--optuna writes a file, and prints no rows. Remove --json, --csv or --repeats.")
        path = output_file(optuna, JOURNAL_OPENING, "--optuna")
        write_journal(build_study(records.manifest, records.history.searched), path)
        print(f"Wrote {optuna}. To open it: optuna-dashboard {shlex.quote(str(optuna))}")
        return
    rows = records.with_warnings(records.repeats if repeats else records.results)
    print_rows(records, rows, json_out=json, csv_out=csv)
    if not json and not csv:
        for warning in records.warnings:
            print(f"Warning: {printable(warning)}")


def front(
    folder: Folder,
    json: Json = False,
    csv: Csv = False,
    method: Annotated[str | None, Option(help="The front of one method alone.")] = None,
) -> None:
    """Print the rows that no other beats in both ε and score, and the ε of the whole sweep."""
    from tuner.cli.text import print_rows
    from tuner.results.records import Records
    from tuner.sweep import Sweep

    records = Records(folder.expanduser())
    print_rows(records, Sweep(records).front(method), json_out=json, csv_out=csv)
    if not json and not csv and records.cost.runs:
        print(f"\nEach ε above is that of one run. {records.cost.text()}")


def dashboard(
    folders: Annotated[
        list[Path], Argument(metavar="DIR", help="One sweep's folder, or several to overlay.")
    ],
    out: Annotated[
        Path | None,
        Option(metavar="FILE", help="By default DIR/dashboard.html, or ./dashboard.html for several."),
    ] = None,
) -> None:
    """Write the dashboard as one HTML file that works offline."""
    from tuner.reports.pages import write_dashboard
    from tuner.results.records import Records
    from tuner.storage.folder import DASHBOARD

    gc.disable()  # a large ledger's rows are all kept, so looking among them for garbage only costs time
    try:
        sweeps = [Records(folder.expanduser()) for folder in folders]
        default = sweeps[0].folder / DASHBOARD if len(sweeps) == 1 else Path(DASHBOARD)
        path = output_file(out or default, "<!doctype html>")
        write_dashboard(sweeps, path)
    finally:
        gc.enable()
    print(path)


def serve(
    root: Annotated[Path, Argument(metavar="ROOT", help="A folder with sweeps in or under it.")],
    port: Annotated[int, Option(metavar="N", min=0, max=65535, help="0 takes any free port.")] = 8642,
    host: Annotated[
        str, Option(help="Any address but loopback needs a token: $D2P2_TOKEN, or one that is made up.")
    ] = "127.0.0.1",
) -> None:
    """Serve live dashboards and a read-only JSON API."""
    from tuner.server import listening

    listening.serve(root.expanduser(), host, port)
