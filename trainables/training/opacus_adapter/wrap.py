"""`make_private`: check a model, an optimizer and a loader, and wrap them as Opacus does."""

from typing import Literal

import torch
from opacus.distributed import DifferentiallyPrivateDistributedDataParallel
from opacus.optimizers import DPOptimizer
from opacus.validators import ModuleValidator
from torch import nn
from torch.optim import Optimizer
from torch.utils.data import DataLoader

from trainables.config.run import RunConfig
from trainables.errors import UserError
from trainables.gradients.objective import Objective
from trainables.gradients.validation import validate
from trainables.training.mechanism import Mechanism
from trainables.training.noise_key import noise_key
from trainables.training.opacus_adapter.loader import PoissonLoader, PoissonSampler, checked_rows
from trainables.training.opacus_adapter.model import PrivateModule
from trainables.training.opacus_adapter.optimizer import HAS_STEPPED, PrivateOptimizer, check_parameters
from trainables.training.randomness import Randomness


def make_private(
    model: nn.Module,
    optimizer: Optimizer,
    loader: DataLoader,
    config: RunConfig,
    *,
    loss_reduction: Literal["mean", "sum"] = "mean",
    seed: int | None = None,
) -> tuple[PrivateModule, PrivateOptimizer, PoissonLoader]:
    """Train by any of the four private methods in your own loop, in place of Opacus's `make_private`.

    Take one forward pass, one `backward()` and one `step()` on every batch of the loader that is returned.
    The weights are then (`optimizer.epsilon`, `config.delta`)-differentially private with respect to adding
    or removing one row, provided that each row's loss depends on that row alone.

    Args:
        model: A module that Opacus accepts, with rows along the first dimension of its inputs.
        optimizer: A torch optimizer of all the model's trainable parameters. It makes the updates, so the
            config's `lr`, `momentum`, `optimizer` and `ema` are not used.
        loader: A plain `DataLoader` of the training rows, with the config's `batch_size`.
        config: The method and its settings.
        loss_reduction: Whether your loss is the mean or the sum over the batch's rows. As in Opacus, the
            noisy gradient is divided by `batch_size` only for the mean.
        seed: Makes the batches and the noise repeatable, until a state is loaded. The run is then private
            only while the seed is secret and is used once.

    Returns:
        Opacus's triple: a `GradSampleModule`, a `DPOptimizer` that has `epsilon`, and a `DPDataLoader`.

    Raises:
        UserError: The loader's rate is not the config's; the model cannot be trained privately; the optimizer
            has other parameters or earlier private steps; training is distributed; or the run would cost
            more than `config.epsilon`.

    Example:
        ```python
        config = RunConfig(method="d2p2", epsilon=3, epochs=10, batch_size=loader.batch_size)
        model, optimizer, loader = make_private(model, optimizer, loader, config)
        for _ in range(config.epochs):
            for inputs, targets in loader:
                optimizer.zero_grad()
                F.cross_entropy(model(inputs), targets).backward()
                optimizer.step()
        print(optimizer.epsilon)
        ```
    """
    if not isinstance(config, RunConfig):
        raise UserError(f"The config must be a trainables.RunConfig, not a {type(config).__name__}.")
    if not config.private:
        raise UserError("sgd is not private. Choose dpsgd, d2p, dp2 or d2p2, or train without make_private.")
    if loss_reduction not in ("mean", "sum"):
        raise UserError(f'loss_reduction must be "mean" or "sum", not {loss_reduction!r}.')
    _check_model(model)
    if not isinstance(optimizer, Optimizer) or isinstance(optimizer, DPOptimizer):
        raise UserError(f"Pass a plain torch optimizer, such as SGD, not a {type(optimizer).__name__}.")
    if any(HAS_STEPPED in group for group in optimizer.param_groups):
        raise UserError(
            "This optimizer has taken private steps, which a new ε would leave out. To resume, pass a new "
            "one, and then load the states into the model and the optimizer that make_private returns."
        )
    objective = Objective(model, None)
    check_parameters(objective, optimizer)
    sizes = objective.layer_sizes
    plan = config.plan(checked_rows(loader, config.batch_size), sizes)

    key, blocks = noise_key(config, plan, sizes), config.blocks(sizes)
    mechanism = Mechanism(plan, config, blocks, Randomness(seed, key))
    # A loader draws ahead of the steps, so batches have a stream of their own.
    sampler = PoissonSampler(Mechanism(plan, config, blocks, Randomness(seed, f"batches {key}")))
    private_loader = PoissonLoader(loader, sampler)
    private_model = PrivateModule(model, loss_reduction)
    return private_model, PrivateOptimizer(optimizer, private_model, sampler, mechanism), private_loader


def _check_model(model: nn.Module) -> None:
    several = torch.distributed.is_initialized() and torch.distributed.get_world_size() > 1
    if several or isinstance(model, DifferentiallyPrivateDistributedDataParallel):
        raise UserError(
            "make_private does not support distributed training: each process would spend the budget by "
            "itself. Train in one process, with BatchMemoryManager if a batch does not fit."
        )
    validate(model)
    errors = [*ModuleValidator.validate(model), *PrivateModule.validate(model)]
    if errors:
        raise UserError(
            f"Opacus refuses this model: {str(errors[0]).rstrip('. ')}. Call model.train(), and try "
            "opacus.validators.ModuleValidator.fix(model) before making the optimizer. Or use "
            "trainables.PrivateTrainer, which takes more kinds of layer."
        )
