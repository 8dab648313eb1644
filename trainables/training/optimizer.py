"""What is done with a step's release: momentum or Adam, and an average of the weights. None costs privacy."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import torch
from torch import Tensor

from trainables.config.run import RunConfig


class Optimizer:
    """Torch's SGD and Adam rules on one flat gradient, which spares a `.grad` for each parameter."""

    def __init__(self, parameters: Sequence[Tensor], config: RunConfig, steps_per_epoch: int) -> None:
        self._parameters, self._config = list(parameters), config
        self._scheduled_steps = (config.lr_epochs or config.epochs) * steps_per_epoch
        self.state: dict[str, Tensor] = {}

    @torch.no_grad()
    def update(self, total: Tensor, step: int) -> None:
        """Take step 1, 2, … on a sum of gradients, which is divided by the expected batch size."""
        config, lr = self._config, self._lr(step)
        direction, rate = total, lr / config.batch_size
        if config.weight_decay:
            torch._foreach_mul_(self._parameters, max(1 - lr * config.weight_decay, 0))
        if config.optimizer == "adam":
            gradient, beta1, beta2 = total / config.batch_size, config.momentum or 0.9, 0.999
            mean = self._buffer("mean", total).lerp_(gradient, 1 - beta1)
            square = self._buffer("square", total).lerp_(gradient.square(), 1 - beta2)
            direction = mean / (square / (1 - beta2**step)).sqrt_().add_(1e-8)
            rate = lr / (1 - beta1**step)
        elif config.momentum:
            velocity = self._buffer("velocity", total)
            direction = torch.add(total, velocity, alpha=config.momentum, out=velocity)
        # torch refuses an alpha beyond float32; such a run diverges either way.
        torch._foreach_add_(self._parameters, self._shaped(direction), alpha=-min(rate, 3e38))
        if config.ema:
            # The memory starts short, or the average would cling to the untrained weights.
            kept = min(config.ema, (step - 1) / (step + 8))
            for average, parameter in zip(
                self._shaped(self._buffer("average", total)), self._parameters, strict=True
            ):
                average.lerp_(parameter.to(average.dtype), 1 - kept)

    def _lr(self, step: int) -> float:
        config, steps = self._config, self._scheduled_steps
        rising = math.ceil(config.warmup * steps)
        if step <= rising:
            return config.lr * step / rising
        gone = min((step - 1 - rising) / max(steps - rising, 1), 1)
        shares = {"constant": 1, "linear": 1 - gone, "cosine": (1 + math.cos(math.pi * gone)) / 2}
        return config.lr * shares[config.lr_schedule]

    @contextmanager
    def averaged(self) -> Iterator[None]:
        if "average" not in self.state:
            yield
            return
        live = [parameter.detach().clone() for parameter in self._parameters]
        self._assign(self._shaped(self.state["average"]))
        try:
            yield
        finally:
            self._assign(live)

    @torch.no_grad()
    def _assign(self, values: list[Tensor]) -> None:
        torch._foreach_copy_(self._parameters, values)

    def _buffer(self, name: str, like: Tensor) -> Tensor:
        if name not in self.state:
            self.state[name] = torch.zeros_like(like)
        return self.state[name]

    def _shaped(self, flat: Tensor) -> list[Tensor]:
        parts = flat.split([parameter.numel() for parameter in self._parameters])
        return [part.view(parameter.shape) for part, parameter in zip(parts, self._parameters, strict=True)]
