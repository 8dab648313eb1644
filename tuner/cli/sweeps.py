"""The commands that check and run a sweep."""

from pathlib import Path
from typing import Annotated

from typer import Option

from tuner.cli.shared import Autoscale, Checkpoints, Json, Parallel, Settings, SweepSource, own_command


def demo(out: Annotated[Path, Option(metavar="DIR", help="The sweep's folder.")] = Path("runs/demo")) -> None:
    """Run a whole sweep on scikit-learn's digits, with no download."""
    from search_spaces.sources import PRESETS

    run(str(PRESETS["demo"]), out)


def plan(sweep: SweepSource = None, settings: Settings = None, json: Json = False) -> None:
    """Check a sweep, its data and its model, and estimate its ε and time. Starts no Ray."""
    from search_spaces.sweep_file import SweepFile
    from tuner.cli import text
    from tuner.workflows.driver import sweep_document

    document = sweep_document(sweep, None, settings or [])
    resolved = document.validate(SweepFile)
    from tuner.reports.formats import as_json
    from tuner.runners.prepare import prepare
    from tuner.workflows.forecast import forecast

    found = forecast(prepare(resolved, document))
    print(as_json(found) if json else text.plan_text(found))


def run(
    sweep: SweepSource = None,
    out: Annotated[
        Path | None, Option(metavar="DIR", help="The sweep's folder; by default runs/NAME.")
    ] = None,
    settings: Settings = None,
    address: Annotated[
        str | None,
        Option(metavar="HOST:PORT", help="The head of a Ray cluster that this machine is in, or auto."),
    ] = None,
    checkpoints: Checkpoints = None,
    parallel: Parallel = None,
    autoscale: Autoscale = False,
) -> None:
    """Run a sweep. Run again, it resumes; with more trials, it extends."""
    from tuner.cli import text
    from tuner.cluster.options import ClusterOptions
    from tuner.console import Progress
    from tuner.workflows import driver

    options = ClusterOptions(address, checkpoints, parallel, autoscale)
    records = driver.run_document(driver.sweep_document(sweep, out, settings or []), out, Progress(), options)
    print(text.outcome_text(records, own_command()))
