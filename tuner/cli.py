"""The `d2p2` command. Each subcommand imports what it needs, so those without torch or Ray start fast."""

import errno
import shlex
import shutil
import sys
from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

from trainables.errors import UserError
from tuner.wording import METRIC_NAMES, epsilon_text, printable, score_text

app = typer.Typer(
    help="Find the best accuracy at every privacy budget. Start with `d2p2 demo`.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)

SweepSource = Annotated[str | None, Argument(metavar="SWEEP", help="A sweep file, or a preset's name.")]
Folder = Annotated[Path, Argument(metavar="DIR", help="A sweep's folder.")]
Settings = Annotated[
    list[str] | None, Option("--set", metavar="KEY=VALUE", help="Override a key, such as space.lr=0.1.")
]
Json = Annotated[bool, Option("--json", help="Print JSON.")]
Csv = Annotated[bool, Option("--csv", help="Print CSV.")]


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


@app.command()
def demo(out: Annotated[Path, Option(metavar="DIR", help="The sweep's folder.")] = Path("runs/demo")) -> None:
    """Run a whole sweep on scikit-learn's digits, with no download."""
    from search_spaces.sources import PRESETS

    run(str(PRESETS["demo"]), out)


@app.command()
def plan(sweep: SweepSource = None, settings: Settings = None, json: Json = False) -> None:
    """Check a sweep, its data and its model, and estimate its ε and time. Starts no Ray."""
    from search_spaces.sweep_file import SweepFile
    from tuner import output
    from tuner.driver import sweep_document

    document = sweep_document(sweep, None, settings or [])
    resolved = document.validate(SweepFile)
    from tuner.forecast import forecast
    from tuner.prepare import prepare

    found = forecast(prepare(resolved, document))
    print(output.as_json(found) if json else output.plan_text(found))


@app.command()
def run(
    sweep: SweepSource = None,
    out: Annotated[
        Path | None, Option(metavar="DIR", help="The sweep's folder; by default runs/NAME.")
    ] = None,
    settings: Settings = None,
) -> None:
    """Run a sweep. Run again, it resumes; with more trials, it extends."""
    from tuner import driver, output
    from tuner.progress import Progress

    records = driver.run_document(driver.sweep_document(sweep, out, settings or []), out, Progress())
    print(output.outcome_text(records, _command()))


@app.command()
def results(
    folder: Folder,
    json: Json = False,
    csv: Csv = False,
    repeats: Annotated[
        bool, Option("--repeats", help="The fresh-seed runs, in place of the search.")
    ] = False,
) -> None:
    """Print a row for every epoch of every trial."""
    from tuner.output import print_rows
    from tuner.sweep import Records

    records = Records(folder.expanduser())
    print_rows(records, records.repeats if repeats else records.results, json_out=json, csv_out=csv)


@app.command()
def front(
    folder: Folder,
    json: Json = False,
    csv: Csv = False,
    method: Annotated[str | None, Option(help="The front of one method alone.")] = None,
) -> None:
    """Print the rows that no other beats in both ε and score."""
    from tuner.output import print_rows
    from tuner.sweep import Records, Sweep

    records = Records(folder.expanduser())
    print_rows(records, Sweep(records).front(method), json_out=json, csv_out=csv)


@app.command()
def dashboard(
    folders: Annotated[
        list[Path], Argument(metavar="DIR...", help="One sweep's folder, or several to overlay.")
    ],
    out: Annotated[
        Path | None,
        Option(metavar="FILE", help="By default DIR/dashboard.html, or ./dashboard.html for several."),
    ] = None,
) -> None:
    """Write the dashboard as one HTML file that works offline."""
    from tuner.folder import DASHBOARD
    from tuner.pages import write_dashboard
    from tuner.sweep import Records

    sweeps = [Records(folder.expanduser()) for folder in folders]
    path = _output_file(
        out or (sweeps[0].folder if len(sweeps) == 1 else Path()) / DASHBOARD, "<!doctype html>"
    )
    write_dashboard(sweeps, path)
    print(path)


@app.command()
def serve(
    root: Annotated[Path, Argument(metavar="ROOT", help="A folder with sweeps in or under it.")],
    port: Annotated[int, Option(min=0, max=65535, help="0 takes any free port.")] = 8642,
    host: Annotated[
        str, Option(help="Any address but loopback needs a token: $D2P2_TOKEN, or one that is made up.")
    ] = "127.0.0.1",
) -> None:
    """Serve live dashboards and a read-only JSON API."""
    from tuner.server import listening

    listening.serve(root.expanduser(), host, port)


@app.command()
def export(
    folder: Folder,
    epsilon: Annotated[float, Option(help="The privacy budget.")],
    out: Annotated[Path | None, Option(metavar="FILE", help="By default, standard output.")] = None,
) -> None:
    """Write the best config within a budget, as YAML for `d2p2 train`."""
    from tuner.export import summary
    from tuner.manifest import write_whole
    from tuner.sweep import Records

    records = Records(folder.expanduser())
    offer = records.offer(epsilon)
    if out is None:
        sys.stdout.write(records.config(offer))
        return
    write_whole(_output_file(out, "# Expect"), records.config(offer))
    print(f"Wrote {out}: {offer['method']} for {offer['epoch']} epochs.\n{summary(records.manifest, offer)}")
    print(f"Next: {_command()} train {shlex.quote(str(out))}")


@app.command()
def train(
    config: Annotated[Path, Argument(metavar="CONFIG", help="A file from `d2p2 export`.")],
    seed: Annotated[
        int | None, Option(min=0, help="Makes the run repeatable, and private only while the seed is secret.")
    ] = None,
    out: Annotated[
        Path | None, Option(metavar="DIR", help="The model's folder; by default models/NAME.")
    ] = None,
    settings: Settings = None,
    json: Json = False,
) -> None:
    """Train one config without Ray, and save its weights, metrics and privacy statement."""
    from search_spaces.document import Document
    from tuner.export import ExportedConfig
    from tuner.output import as_json
    from tuner.progress import Progress

    recipe = Document.read(config).override(settings or []).validate(ExportedConfig)
    from tuner import release

    folder = out.expanduser() if out else release.free_folder(config.stem)
    figures = release.train(recipe, folder, seed, Progress())
    if json:
        print(as_json(figures))
        return
    print((folder / "privacy.txt").read_text(encoding="utf-8"))
    for rows, name in (("val", "Validation"), ("test", "Test")):
        if (score := figures[f"{rows}_{recipe.metric}"]) is not None:
            print(f"{name} {METRIC_NAMES[recipe.metric]}: {score_text(recipe.metric, score)}")
    print(f"Saved in {folder}. To use it: trainables.load_model({str(folder)!r}).predict(rows)")


@app.command()
def epsilon(
    n: Annotated[int, Option("--n", min=1, help="Training rows.")],
    batch_size: Annotated[int, Option(help="The expected batch size, B.")],
    epochs: Annotated[int, Option(help="Each is ceil(n/B) steps.")],
    sigma: Annotated[float | None, Option(help="The noise multiplier in the first epoch.")] = None,
    target: Annotated[float | None, Option(help="The ε to solve σ for.")] = None,
    method: Annotated[
        str | None, Option(help="dpsgd, d2p, dp2 or d2p2; by default, what --decay and --p imply.")
    ] = None,
    decay: Annotated[float | None, Option(help="σ/epoch^decay; 0.25 for d2p and d2p2.")] = None,
    schedule: Annotated[str | None, Option(help="power, or exponential.")] = None,
    p: Annotated[
        list[int] | None,
        Option("--p", min=1, help="The projection's dimension. If layer-wise, give --p for each layer."),
    ] = None,
    delta: Annotated[float, Option()] = 1e-5,
    json: Json = False,
) -> None:
    """Work out ε for a σ, or σ for a target ε."""
    from json import dumps

    from tuner.calculator import calculate

    settings = {"batch_size": batch_size, "epochs": epochs, "sigma": sigma, "epsilon": target, "delta": delta}
    found = calculate(n, method, p or [], settings | {"decay": decay, "schedule": schedule})
    if json:
        print(dumps(found))
        return
    print(
        f"ε = {epsilon_text(found['epsilon'])} at δ = {delta:g}, with σ = {found['sigma']:g} "
        f"({found['method']}, {found['steps']:,} steps)"
    )
    if p:
        print(
            "The paper's figure, which ignores p and is not a guarantee: "
            f"{epsilon_text(found['epsilon_nominal'])}"
        )


def _output_file(path: Path, opening: str) -> Path:
    """Where to write a file that starts with `opening`. Only an earlier one of its kind is replaced."""
    path = path.expanduser()
    if path.exists():
        if not path.is_file():
            raise UserError(f"{path} is not a plain file. Give --out the name of one.")
        with path.open("rb") as file:
            start = file.read(len(opening.encode()))
        if start and start.lower() != opening.encode().lower():
            raise UserError(f"{path} holds something else, which would be lost. Choose another --out.")
    path.parent.mkdir(parents=True, exist_ok=True)
    return path.resolve()


def _command() -> str:
    """How to call this program again, from a shell that may not have it on its PATH."""
    script = Path(sys.argv[0])
    if script.name != "d2p2":
        return f"{shlex.quote(sys.executable)} -m tuner"
    if (found := shutil.which("d2p2")) and Path(found).resolve() == script.resolve():
        return "d2p2"
    return shlex.quote(
        str(script.relative_to(Path.cwd()) if script.is_relative_to(Path.cwd() / ".venv") else script)
    )


def main() -> None:
    for stream in (sys.stdout, sys.stderr):
        # Files and pipes get UTF-8, as our readers expect; a terminal that cannot show ε should not crash.
        encoding = None if stream.isatty() else "utf-8"
        stream.reconfigure(encoding=encoding, errors="backslashreplace")  # type: ignore[union-attr]
    try:
        app(prog_name="d2p2")
    except UserError as error:
        print(f"Error: {printable(str(error))}", file=sys.stderr)
        sys.exit(2)
    except OSError as error:
        where = f"{error.filename}: " if error.filename else ""
        advice = (
            "Free some space, and run the command again."
            if error.errno == errno.ENOSPC
            else "Check the path and its permissions."
        )
        print(f"Error: {printable(where)}{error.strerror or error}. {advice}", file=sys.stderr)
        sys.exit(2)
