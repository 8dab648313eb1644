"""Running a private search. Between its start and its end it says and writes nothing."""

import time
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import asdict
from pathlib import Path

import safetensors.torch
import torch

from trainables.accounting.accountant import accountant
from trainables.accounting.search_budget import Budget
from trainables.config.references import Move
from trainables.datasets import Data
from trainables.errors import UserError
from trainables.models.build import build_model
from trainables.selection.trial import Abandoned, Outcome, best_of
from tuner.cluster.options import ClusterOptions
from tuner.cluster.signals import terminable
from tuner.console import Progress
from tuner.privacy.search_statement import statement, statement_text
from tuner.reports.model_folder import write_model
from tuner.reports.pages import write_dashboard
from tuner.results.records import Records
from tuner.runners.prepare import Prepared
from tuner.runners.private import folder as folders
from tuner.runners.private import workers
from tuner.runners.private.draws import configs
from tuner.runners.private.preview import checked_budget
from tuner.runners.private.validation import check_validation
from tuner.storage.folder import DASHBOARD, MODEL, locked
from tuner.storage.manifest import Manifest


def run_private(prepared: Prepared, folder: Path, options: ClusterOptions, progress: Progress) -> Records:
    """Run the search in `folder`, unless it has run there already. The manifest has the user's own paths."""
    wanted, sweep, began = prepared.manifest, prepared.manifest.sweep, time.time()
    delivery = options.delivery()
    check_validation(sweep.relocated(delivery), prepared.data)
    budget = checked_budget(wanted)
    for warning in prepared.warnings:
        if warning not in prepared.data.warnings:
            progress.warn(warning)
    if sweep.seed is not None:
        progress.warn("A private search is never seeded, so `seed` has no effect.")
    with terminable(), locked(folder):
        if folders.is_done(folder, wanted):
            progress.say(
                f"{folder} holds this search's model already, so nothing was run or spent. The folder keeps "
                "no fingerprint, so it cannot tell whether the rows have changed since."
            )
            return Records(folder)
        progress.say(
            f"{sweep.title}: a private search of {budget.mean_runs:,} runs on average, within "
            f"ε = {sweep.window[1]:g} in all. It shows no progress, and cannot resume if it is stopped.\n"
            "Any warnings about the rows are withheld: `d2p2 plan` shows them."
        )
        with (
            workers.runner(wanted, budget, options, progress) as run,
            _recorded(folder, wanted, began, progress),
        ):
            with closing(run(configs(wanted.space, budget.mean_runs))) as outcomes:
                best = best_of(outcomes)
            if best.fault:
                raise _NoModel(f"No run gave a model. {best.fault}\n{folders.again_text(spent=True)}")
            _release(folder, wanted, prepared.data, budget, best, delivery)
    return Records(folder)


class _NoModel(UserError):
    """The search ran to its end, so this is its output, and the budget is spent."""


@contextmanager
def _recorded(folder: Path, wanted: Manifest, began: float, progress: Progress) -> Iterator[None]:
    """Mark the folder before any run, so that however the search ends, it cannot start there again."""
    folders.begin(folder, wanted)
    nothing = f"Nothing was released. {folders.again_text(spent=False)}"
    try:
        yield
    except BaseException as error:
        stopped = isinstance(error, KeyboardInterrupt | SystemExit)
        if not (folder / MODEL).exists():
            reason = "interrupted" if stopped else "no_model" if isinstance(error, _NoModel) else "failed"
            folders.end(folder, reason)
            if stopped:
                progress.say(f"Stopped. {nothing}")
        if isinstance(error, Abandoned):
            raise UserError(f"{error}\n{nothing}") from None
        raise
    finally:
        with folders.backdated(folder, began):
            write_dashboard([Records(folder)], folder / DASHBOARD)


def _release(
    folder: Path, manifest: Manifest, data: Data, budget: Budget, best: Outcome, delivery: Move
) -> None:
    """Write all that leaves the search: the best run's model, its statement, and its row of the ledger."""
    sweep, plan = manifest.sweep, best.plan
    assert plan is not None
    recipe = manifest.recipe(best.params | {"sigma": plan.sigma}, sweep.epochs)
    privacy = statement(
        recipe, plan, budget, public_validation=bool(sweep.public_validation), caveats=data.caveats
    )
    figures = {"epsilon": privacy["epsilon"], "sigma": plan.sigma}
    figures |= {f"val_{name}": score for name, score in best.scores.items()}
    metrics = {"delta": sweep.delta, "method": recipe.method, "epochs": sweep.epochs} | figures
    metrics["warnings"] = privacy["warnings"]
    with torch.random.fork_rng(devices=[]):
        model = build_model(recipe.relocated(delivery), data)
    model.load_state_dict(safetensors.torch.load(best.weights))
    write_model(folder / MODEL, model, recipe.only_task(), data, metrics, privacy, statement_text(privacy))
    row = {
        "epoch": sweep.epochs,
        "plan": asdict(plan),
        "p": sum(plan.dimensions) or None,
        "last_epoch": sweep.epochs,
        # Of this config as a single run, which is what training it again costs.
        "last_epsilon": accountant(plan, sweep.delta).after_epochs(sweep.epochs),
    }
    folders.end_with(folder, best.params | {"sigma": plan.sigma}, row | figures)
