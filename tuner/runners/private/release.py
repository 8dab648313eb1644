"""All that leaves a private search: the best run's model, its statement, and its row of the ledger."""

from dataclasses import asdict
from pathlib import Path

import safetensors.torch
import torch

from trainables.accounting.accountant import accountant
from trainables.accounting.search_budget import Budget
from trainables.config.task import Move
from trainables.datasets import Data
from trainables.models.build import build_model
from trainables.selection.trial import Outcome
from tuner.privacy.search_statement import statement, statement_text
from tuner.reports.model_folder import write_model
from tuner.runners.private.folder import end_with
from tuner.storage.folder import MODEL
from tuner.storage.manifest import Manifest


def release(
    folder: Path, manifest: Manifest, data: Data, budget: Budget, best: Outcome, delivery: Move
) -> None:
    sweep, plan = manifest.sweep, best.plan
    assert plan is not None
    recipe = manifest.recipe(best.params | {"sigma": plan.sigma}, sweep.epochs)
    privacy = statement(recipe, plan, budget, public_validation=bool(sweep.public_validation))
    figures = {"epsilon": privacy["epsilon"], "sigma": plan.sigma}
    figures |= {f"val_{name}": score for name, score in best.scores.items()}
    metrics = {"delta": sweep.delta, "method": recipe.method, "epochs": sweep.epochs} | figures
    with torch.random.fork_rng(devices=[]):
        model = build_model(recipe.relocated(delivery), data)
    model.load_state_dict(safetensors.torch.load(best.weights))
    write_model(folder / MODEL, model, recipe.task(), data, metrics, privacy, statement_text(privacy))
    row = {
        "epoch": sweep.epochs,
        "plan": asdict(plan),
        "p": sum(plan.dimensions) or None,
        "last_epoch": sweep.epochs,
        # Of this config as a single run, which is what training it again costs.
        "last_epsilon": accountant(plan, sweep.delta).after_epochs(sweep.epochs),
    }
    end_with(folder, best.params | {"sigma": plan.sigma}, row | figures)
