"""`d2p2 train`: one run of an exported config, without Ray, saved with its privacy statement."""

import tempfile
from contextlib import suppress
from itertools import count
from pathlib import Path
from typing import Any

from trainables import datasets
from trainables.basics.devices import default_device
from trainables.basics.notices import collected
from trainables.config.recipe import Recipe
from trainables.datasets.overlap import find_overlap
from trainables.errors import UserError
from trainables.problems.metrics import METRICS
from trainables.training.run import Run
from tuner.console import Progress
from tuner.formatting import delta_warnings, epsilon_text, score_text
from tuner.privacy.provenance import Provenance
from tuner.privacy.statement import statement, statement_text
from tuner.reports.model_folder import FILES, write_model
from tuner.runners.prepare import format_warnings, with_split


def train_and_save(
    recipe: Recipe, out: Path, seed: int | None, progress: Progress, origin: Provenance | None = None
) -> dict[str, Any]:
    """Train, write the model's folder, and return the final figures."""
    if any((out / name).exists() for name in FILES):
        raise UserError(f"{out} already holds a model. Choose another --out, or remove it.")
    origin = origin or Provenance.of(getattr(recipe, "expect", {}))
    origin.check(recipe)
    with progress.waiting("Loading the data and checking the model"):
        device = default_device()
        data = datasets.load(recipe)
        overlap = find_overlap(recipe, data)
        if recipe.private and overlap.copy:
            raise UserError(overlap.copy)
        data = overlap.noted(data).to(device)
        n, recipe = len(data.train), with_split(recipe, data)
        try:
            run = Run(recipe, data, device, seed=seed)
        except UserError as error:
            raise UserError(f"{error}{_remedy(recipe, n, origin, str(error))}") from None
    for warning in (
        *data.warnings,
        *format_warnings(recipe, data),
        *delta_warnings(recipe.delta, n),
        *origin.warnings(recipe, n),
    ):
        progress.warn(warning)
    is_new = not out.exists()
    out.mkdir(parents=True, exist_ok=True)
    tempfile.TemporaryFile(dir=out).close()  # find out now, and not after training, if it cannot be written
    while not run.done:
        notices: list[str] = []
        with collected(notices):
            row = run.epoch()
        for notice in notices:
            progress.warn(notice, once=notice)
        if run.diverged:
            raise UserError(f"Training diverged in epoch {row['epoch']}, and no model was saved. Lower lr.")
        score = score_text(recipe.metric, row[f"val_{recipe.metric}"])
        progress.say(
            f"Epoch {row['epoch']}/{recipe.epochs}: ε = {epsilon_text(row['epsilon'])}, validation "
            f"{METRICS[recipe.metric].label} {score}"
        )

    # `train_loss` and the time taken depend on the rows directly, so they stay out of the model's folder.
    epochs = [
        {k: v for k, v in row.items() if k in ("epoch", "epsilon") or k.startswith("val_")}
        for row in run.rows
    ]
    privacy = statement(
        recipe, run.trainer.plan, seed=seed, tuning=origin.tuning(recipe, n), caveats=data.caveats
    )
    figures = {
        key: privacy[key]
        for key in ("epsilon", "epsilon_nominal", "delta", "with_tuning", "warnings", "method")
    }
    figures |= {"sigma": run.trainer.sigma, "epochs": recipe.epochs}
    figures |= {key: value for key, value in epochs[-1].items() if key.startswith("val_")} | run.test_scores()
    if is_new:
        with suppress(OSError):  # the empty folder only held the name
            out.rmdir()
    with run.trainer.averaged():
        metrics = figures | {"by_epoch": epochs}
        write_model(out, run.model, recipe.only_task(), data, metrics, privacy, statement_text(privacy))
    return figures | {"folder": str(out)}


def _remedy(recipe: Recipe, n: int, origin: Provenance, error: str) -> str:
    """The options that fit a config to other rows, after an error from its plan."""
    solve = " --set sigma=auto" if recipe.sigma is not None and recipe.epsilon is not None else ""
    if recipe.batch_size > n:
        size = min(n, max(1, round(recipe.batch_size * n / (origin.n or 4 * recipe.batch_size))))
        return f" Try: --set batch_size={size}{solve}"
    if recipe.p is not None and error.startswith(f"p {recipe.p:,} "):
        return f" Or give p as a share of them: --set p_fraction=0.7{solve}"
    return f" Try:{solve}" if solve and "over the budget" in error else ""


def free_folder(name: str) -> Path:
    """`models/NAME`, or the first numbered one that does not exist."""
    folders = (Path("models", name if number == 1 else f"{name}-{number}") for number in count(1))
    return next(folder for folder in folders if not folder.exists())
