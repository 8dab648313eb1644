"""Gradient canaries, as rows that `PrivateTrainer` samples, clips and privatises like any others.

A canary's gradient is one huge spike, at a parameter of its own (Nasr et al. 2023). No row of a real model
has such a gradient, so the trainer is given a stand-in with as many parameters. All other rows are blank:
real gradients would only hide the canaries, and the guarantee must hold whatever the other rows are.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn

from trainables.config.recipe import Recipe
from trainables.config.run import RunConfig
from trainables.training.optimizer import Optimizer
from trainables.training.trainer import PrivateTrainer

# How many times too long a canary's gradient is.
_EXCESS = 1000


@dataclass(frozen=True)
class Observation:
    """One run. `trace` is (steps, canaries): each step's release at each canary's parameter, in units of
    what one clipped row adds."""

    trace: NDArray[np.float32]
    inside: NDArray[np.bool_]


def watch_run(
    recipe: Recipe, n: int, layer_sizes: Sequence[int], count: int, device: torch.device, seed: int | None
) -> Observation:
    """Train on n rows, of which `count` are each a canary or blank by a fair coin."""
    rng = np.random.default_rng(seed)
    sizes = recipe.blocks(layer_sizes) or (sum(layer_sizes),)
    places = rng.choice(n, count, replace=False)
    spikes = torch.from_numpy(rng.choice(sum(sizes), count, replace=False))
    inside = rng.random(count) < 0.5

    bound = recipe.clip_norm if recipe.clipping == "classic" else 1.0
    rows = _SpikeRows(torch.tensor(sizes), torch.zeros(n, dtype=torch.int64), torch.zeros(n))
    rows.spikes[places] = spikes
    rows.heights[places[inside]] = _EXCESS * (bound if recipe.clipping == "classic" else max(recipe.gamma, 1))

    recorder = _RecordingOptimizer(recipe, spikes.to(device))
    model = _StandIn(sizes).to(device)
    trainer = PrivateTrainer(model, recipe, n, loss=torch.mul, seed=seed, speed=recipe.speed)
    trainer._optimizer = recorder
    for _ in range(recipe.epochs):
        trainer.epoch(rows)

    trace = torch.stack(recorder.seen).cpu().numpy() / bound
    if trainer.plan.dimensions and recipe.projection_scale == "paper":
        blocks = np.searchsorted(np.cumsum(sizes), spikes.numpy(), side="right")
        trace /= np.array([math.sqrt(p) for p in trainer.plan.dimensions])[blocks]
    return Observation(trace, inside)


class _StandIn(nn.Module):
    """Gives one parameter from each block. Under a linear loss, a row's target is then its gradient."""

    def __init__(self, sizes: Sequence[int]) -> None:
        super().__init__()
        self.blocks = nn.ModuleList(
            nn.Embedding.from_pretrained(torch.ones(size, 1), freeze=False) for size in sizes
        )

    def forward(self, places: Tensor) -> Tensor:
        return torch.cat([block(places[:, i]) for i, block in enumerate(self.blocks)], dim=1)


@dataclass(frozen=True)
class _SpikeRows:
    """Row i's gradient is heights[i] at parameter spikes[i], and zero elsewhere."""

    sizes: Tensor
    spikes: Tensor
    heights: Tensor

    def __len__(self) -> int:
        return len(self.spikes)

    def take(self, indices: Tensor) -> tuple[Tensor, Tensor]:
        places = self.spikes[indices, None] - (self.sizes.cumsum(0) - self.sizes)
        within = (places >= 0) & (places < self.sizes)
        return places * within, self.heights[indices, None] * within


class _RecordingOptimizer(Optimizer):
    """Notes each step's release. It leaves the weights alone, since no gradient here depends on them."""

    def __init__(self, config: RunConfig, spikes: Tensor) -> None:
        super().__init__([], config, 1)
        self._spikes = spikes
        self.seen: list[Tensor] = []

    def update(self, total: Tensor, step: int) -> None:
        self.seen.append(total[self._spikes])
