"""The command that applies a saved model to new rows."""

import sys
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from trainables.errors import UserError
from tuner.cli.shared import output_file
from tuner.formatting import counted, printable
from tuner.storage.files import write_whole


def predict(
    model: Annotated[
        Path, Argument(metavar="MODEL", help="A model's folder, or a folder that has one in model/.")
    ],
    data: Annotated[
        Path, Argument(metavar="DATA", help="A table, an .npy or .npz file, an image or a folder of images.")
    ],
    out: Annotated[Path | None, Option(metavar="FILE", help="By default, standard output.")] = None,
    settings: Annotated[
        list[str] | None,
        Option("--set", metavar="KEY=VALUE", help="How a table is written, such as decimal=comma."),
    ] = None,
    factory: Annotated[
        str | None, Option(metavar="FILE.py:FUNCTION", help="Where the model's factory is, if it has moved.")
    ] = None,
) -> None:
    """Write a model's label and probabilities for each new row, as CSV."""
    import pandas as pd

    from tuner.console import Progress
    from tuner.reports.formats import as_csv
    from tuner.workflows.predict import Prediction

    prediction, file = Prediction(model, data, settings or [], factory), None
    if out:
        if out.expanduser().exists() and out.expanduser().samefile(prediction.data):
            raise UserError(f"{out} is the data, which would be lost. Choose another --out.")
        file = output_file(out, as_csv(pd.DataFrame(columns=prediction.columns)))
    table = prediction.table(Progress().warn)
    if file is None:
        sys.stdout.write(as_csv(table))
        return
    write_whole(file, as_csv(table))
    print(printable(f"Wrote {out}: {counted(len(table), 'row')}."))
