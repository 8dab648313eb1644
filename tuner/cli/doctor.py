"""The command that checks a machine or a cluster."""

import sys
import textwrap
from contextlib import redirect_stdout
from json import dumps
from typing import Annotated

from typer import Exit, Option

from tuner.cli.shared import Checkpoints, Json


def doctor(
    address: Annotated[
        str | None,
        Option(metavar="HOST:PORT", help="The head of a Ray cluster that this machine is in, or auto."),
    ] = None,
    checkpoints: Checkpoints = None,
    json: Json = False,
) -> None:
    """Check that this machine, or each kind of node, trains rightly. The report holds no private data."""
    from tuner.cluster.options import ClusterOptions
    from tuner.console import Progress
    from tuner.formatting import printable

    options = ClusterOptions(address, checkpoints)
    # Ray prints a cluster's notices, with their addresses, to stdout. That is for the report alone.
    with Progress().waiting("Checking, with made-up rows"), redirect_stdout(sys.stderr):
        from tuner.workflows.doctor import diagnose

        report = diagnose(options)
    failures = sum(finding.verdict == "failed" for found in report.values() for finding in found)
    if json:
        print(dumps({title: [each._asdict() for each in found] for title, found in report.items()}))
    else:
        for title, found in report.items():
            print(printable(title))
            for check, verdict, detail in found:
                line = f"  {verdict.upper() if verdict == 'failed' else verdict:8}{check}: {detail}"
                print(printable(textwrap.fill(line, 110, subsequent_indent=" " * 10)))
        print(f"\n{failures} of the checks failed." if failures else "\nEvery check passed.")
    raise Exit(1 if failures else 0)
