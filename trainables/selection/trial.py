"""One run of a private search: train a config for all its epochs, and score it once. Nothing is saved."""

import secrets
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import safetensors.torch
import torch

from trainables.accounting.plan import Plan
from trainables.accounting.search_budget import Budget
from trainables.config.recipe import Recipe
from trainables.datasets import Data
from trainables.errors import UserError, any_line, users_line
from trainables.gradients import Gradients
from trainables.models.build import build_model
from trainables.problems.metrics import METRICS
from trainables.selection.scores import exact_scores, noisy_scores
from trainables.training.run import Run


@dataclass(frozen=True)
class Outcome:
    """A model with its scores, or else the `fault` for which there is none.

    The theorem needs one order on outcomes, the same for all data: `rank`, in which any model beats a fault.
    """

    params: dict[str, Any]
    rank: tuple[bool, float, int]
    fault: str | None = None
    plan: Plan | None = None
    scores: dict[str, float] = field(default_factory=dict)
    weights: bytes = b""


class Abandoned(UserError):
    """A run failed in a way that may depend on the rows. To go on without it would not be private."""


def best_of(outcomes: Iterable[Outcome]) -> Outcome:
    return max(outcomes, key=lambda outcome: outcome.rank)


def attempt(
    params: dict[str, Any], recipe: Recipe, budget: Budget, data: Data, device: torch.device, *, public: bool
) -> Outcome:
    """`public` says that the validation rows need no protection."""
    tiebreak = secrets.randbits(64)  # the order in which runs end must not break a tie

    def without_model(fault: str) -> Outcome:
        return Outcome(params, (False, 0.0, tiebreak), fault)

    try:
        run = _planned(recipe, budget, data, device)
    except UserError as error:  # the config's own fault: no row's values have been used
        return without_model(str(error))
    try:
        # `Run.epoch` would score every epoch, and stop on a validation loss that has no noise.
        for _ in range(recipe.epochs):
            run.trainer.epoch(data.train)
        with run.trainer.averaged():
            weights = {k: v.detach().cpu().contiguous().clone() for k, v in run.model.state_dict().items()}
            if not all(parameter.isfinite().all() for parameter in run.model.parameters()):
                scores = {}
            elif public:
                scores = exact_scores(run.model, data)
            else:
                scores = noisy_scores(run.model, data, recipe.metric, budget.count_noise)
    except Exception as error:
        raise withheld(error) from None
    if recipe.metric not in scores:
        return without_model("Training diverged. Lower space.lr.")
    rank = (True, scores[recipe.metric] * METRICS[recipe.metric].sign, tiebreak)
    return Outcome(params, rank, None, run.trainer.plan, scores, safetensors.torch.save(weights))


def _planned(recipe: Recipe, budget: Budget, data: Data, device: torch.device) -> Run:
    """An unseeded run, with σ solved for the layers that this config's model really has."""
    with torch.random.fork_rng(devices=[]):
        model = build_model(recipe, data)
    sizes = Gradients(model, speed=recipe.speed).layer_sizes
    plan = budget.solved(recipe.unsolved_plan(len(data.train), sizes), recipe.epochs)
    run = Run(recipe.model_copy(update={"sigma": plan.sigma, "epsilon": None}), data, device)
    trained = {parameter.data_ptr() for parameter in model.parameters() if parameter.requires_grad}
    if run.trainer.plan != plan or trained & {parameter.data_ptr() for parameter in run.model.parameters()}:
        raise UserError(
            "Runs must be independent, but the model's factory reuses weights or varies its layers between "
            "calls. Have it build a new model of the same shape each time."
        )
    return run


def withheld(error: BaseException) -> Abandoned:
    if error.__cause__ and users_line(error.__cause__):  # a check of ours passed the model's own error on
        error = error.__cause__
    return Abandoned(
        f"A run raised {type(error).__name__} ({any_line(error)}). Its message is withheld, since it may "
        "quote a row; `search: random` on made-up rows may show it."
    )
