"""The commands that take private rows to a model within one budget."""

import sys
from contextlib import redirect_stdout
from json import dumps
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from tuner.cli.shared import Autoscale, Checkpoints, Json, Parallel, Settings, own_command


def fit(
    data: Annotated[
        str,
        Argument(metavar="DATA", help="A table, .npz file, image folder, factory, dataset or sweep file."),
    ],
    epsilon: Annotated[float | None, Option(metavar="E", help="The whole privacy budget.")] = None,
    label: Annotated[str | None, Option(metavar="COL", help="The column to predict.")] = None,
    person: Annotated[
        str | None, Option(metavar="COL", help="The column of whose a row is. ε is then per person.")
    ] = None,
    out: Annotated[Path | None, Option(metavar="DIR", help="The fit's folder; by default runs/NAME.")] = None,
    settings: Settings = None,
    json: Json = False,
    address: Annotated[
        str | None,
        Option(metavar="HOST:PORT", help="The head of a Ray cluster that this machine is in, or auto."),
    ] = None,
    checkpoints: Checkpoints = None,
    parallel: Parallel = None,
    autoscale: Autoscale = False,
) -> None:
    """Train a model with one proven ε for its preprocessing, its tuning and its weights."""
    from tuner.cli import text
    from tuner.cluster.options import ClusterOptions
    from tuner.console import Progress
    from tuner.results.fit import figures_of
    from tuner.workflows.driver import run_document
    from tuner.workflows.fitting import fit_document

    document = fit_document(data, epsilon, label, person, settings or [])
    options = ClusterOptions(address, checkpoints, parallel, autoscale)
    with redirect_stdout(sys.stderr):  # Ray's notices, or a factory's prints, would spoil the JSON
        records = run_document(document, out, Progress(), options)
    if json:
        print(dumps(figures_of(records) | {"folder": str(records.folder)}))
    else:
        print(text.outcome_text(records, own_command()))
