"""The commands that lead from a budget to a trained model: `export`, `train` and `epsilon`."""

import shlex
import sys
from contextlib import suppress
from json import dumps
from pathlib import Path
from typing import Annotated, Any

from typer import Option

from trainables.errors import UserError
from trainables.problems.metrics import METRICS
from tuner.cli.shared import ConfigFile, ConfigSettings, Folder, Json, output_file, own_command
from tuner.formatting import counted, delta_warnings, epsilon_text, score_text
from tuner.storage.files import write_whole


def export(
    folder: Folder,
    epsilon: Annotated[float, Option(metavar="E", help="The privacy budget.")],
    out: Annotated[Path | None, Option(metavar="FILE", help="By default, standard output.")] = None,
    statement: Annotated[
        Path | None,
        Option(metavar="NAME", help="Its statement: NAME.txt, NAME.json; by default beside --out."),
    ] = None,
) -> None:
    """Write the best config within a budget, as YAML for `d2p2 train`, and its privacy statement."""
    from tuner.privacy.statement import total_line, warning_lines
    from tuner.reports.export import config_of, planned_statement, smaller_budget_note, summary
    from tuner.reports.private_search import retraining_note
    from tuner.results.records import Records

    records = Records(folder.expanduser())
    offer = records.offer(epsilon)
    config = output_file(out, "# Expect") if out else None
    beside = out.with_name(f"{out.name.removesuffix('.yaml')}.privacy") if out else None
    name = statement or beside
    facts = planned_statement(records, offer) if name else {}
    written = _write_statement(facts, name, config) if name else None
    if statement and beside:
        _renew_statement(facts, beside)
    if config is None:
        sys.stdout.write(config_of(records, offer))
        print(written or "For its privacy statement, give --out FILE or --statement NAME.", file=sys.stderr)
        return
    write_whole(config, config_of(records, offer))
    print(f"Wrote {out}: {offer['method']} for {counted(offer['epoch'], 'epoch')}.")
    print(summary(records.manifest, offer))
    if note := smaller_budget_note(records, offer):
        print(note)
    print(total_line(facts), *warning_lines(facts), sep="\n")
    after = f"Next: {own_command()} train {shlex.quote(str(out))}"
    print(f"{written}\n{retraining_note(records) if records.private else after}")


def _write_statement(facts: dict[str, Any], name: Path, config: Path | None) -> str:
    """Write both files or neither, and say where they are."""
    from tuner.privacy.statement import PLANNED_OPENINGS, statement_json, statement_text

    stem = str(name.with_suffix("") if name.suffix in PLANNED_OPENINGS else name)
    paths = {
        end: output_file(Path(stem + end), text, "--statement") for end, text in PLANNED_OPENINGS.items()
    }
    if config in paths.values():
        raise UserError(f"The config and its statement would both be {config}. Choose another --statement.")
    write_whole(paths[".txt"], statement_text(facts))
    write_whole(paths[".json"], statement_json(facts))
    return f"Privacy statement: {stem}.txt and {stem}.json"


def _renew_statement(facts: dict[str, Any], name: Path) -> None:
    """An earlier export's statement must not stay beside a config that it does not describe."""
    from tuner.privacy.statement import PLANNED_OPENINGS, statement_json, statement_text

    for end, text in ((".txt", statement_text(facts)), (".json", statement_json(facts))):
        if (path := Path(f"{name}{end}").expanduser()).is_file():
            with suppress(UserError):  # the user's own file
                write_whole(output_file(path, PLANNED_OPENINGS[end]), text)


def train(
    config: ConfigFile,
    seed: Annotated[
        int | None,
        Option(metavar="N", min=0, help="Makes the run repeatable, and private only while this is secret."),
    ] = None,
    out: Annotated[
        Path | None, Option(metavar="DIR", help="The model's folder; by default models/NAME.")
    ] = None,
    settings: ConfigSettings = None,
    json: Json = False,
    proxy: Annotated[
        bool, Option("--proxy", help="Declare it tuned on public data or other rows, and solve σ again.")
    ] = False,
) -> None:
    """Train one config without Ray, and save its weights, metrics and privacy statement."""
    from search_spaces.document import Document
    from tuner.console import Progress
    from tuner.privacy.provenance import Provenance
    from tuner.reports.export import ExportedConfig
    from tuner.reports.formats import as_json

    document, written = Document.read(config), None
    with suppress(UserError):  # `--set` may supply what the file lacks
        written = document.validate(ExportedConfig)
    solve = ["sigma=auto"] if proxy and written and written.epsilon else []
    recipe = document.override([*solve, *(settings or [])]).validate(ExportedConfig)
    origin = Provenance.of(recipe.expect, written, proxy=proxy)
    from tuner.workflows.train import free_folder, train_and_save

    folder = out.expanduser() if out else free_folder(config.stem)
    figures = train_and_save(recipe, folder, seed, Progress(), origin)
    if json:
        print(as_json(figures))
        return
    print((folder / "privacy.txt").read_text(encoding="utf-8"))
    for rows, name in (("val", "Validation"), ("test", "Test")):
        if (score := figures[f"{rows}_{recipe.metric}"]) is not None:
            print(f"{name} {METRICS[recipe.metric].label}: {score_text(recipe.metric, score)}")
    print(f"Saved in {folder}. To use it: {own_command()} predict {shlex.quote(str(folder))} DATA")


def epsilon(
    n: Annotated[int, Option("--n", metavar="N", min=1, help="Training rows.")],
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
        Option("--p", metavar="N", min=1, help="The projection's dimension; if layer-wise, one a layer."),
    ] = None,
    delta: Annotated[float, Option(help="The δ of the guarantee. Keep it well below 1/n.")] = 1e-5,
    json: Json = False,
) -> None:
    """Work out ε for a σ, or σ for a target ε."""
    from tuner.workflows.calculator import calculate

    settings = {"batch_size": batch_size, "epochs": epochs, "sigma": sigma, "epsilon": target, "delta": delta}
    found = calculate(n, method, p or [], settings | {"decay": decay, "schedule": schedule})
    for warning in delta_warnings(delta, n):
        print(f"Warning: {warning}", file=sys.stderr)
    if json:
        print(dumps(found))
        return
    print(
        f"ε = {epsilon_text(found['epsilon'])} at δ = {delta:g}, with σ = {found['sigma']:g} "
        f"({found['method']}, {found['steps']:,} steps)"
    )
    if p:
        nominal = epsilon_text(found["epsilon_nominal"])
        print(f"The paper's figure, which ignores p and is not a guarantee: {nominal}")
