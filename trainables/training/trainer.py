"""Private training of any `nn.Module`, in place and without Ray."""

import math
import warnings
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager
from typing import Any

import torch
from torch import Tensor, nn

from trainables.accounting.accountant import accountant, nominal
from trainables.accounting.plan import Plan
from trainables.config.run import RunConfig
from trainables.config.speed import Speed
from trainables.errors import UserError
from trainables.gradients import Gradients
from trainables.rows import Rows, TensorRows, as_rows
from trainables.training.mechanism import Mechanism
from trainables.training.noise_key import noise_key
from trainables.training.optimizer import Optimizer
from trainables.training.randomness import Randomness
from trainables.training.sampling_check import SamplingCheck


class PrivateTrainer:
    """Trains a model in place, with differential privacy.

    Its weights so far are (`epsilon`, `config.delta`)-differentially private with respect to adding or
    removing one training row. The guarantee does not cover the losses that `step` and `epoch` return,
    `state_dict()`, or a run whose `seed` is known or used twice.

    Args:
        model: Any module that treats each row by itself. Move it to its device first.
        config: The method and its settings.
        n: The number of training rows.
        loss: A function of the outputs and targets of a batch of one row. By default, cross-entropy.
        seed: Makes the run repeatable, and private only while the seed is secret. Without one, batches and
            noise come from a cryptographic generator.
        speed: How steps are computed.

    Raises:
        UserError: The model mixes rows, as BatchNorm does; the batch size or p is too large; or the run would
            cost more than `config.epsilon`.

    Example:
        ```python
        config = RunConfig(epsilon=3, epochs=10, batch_size=256)
        trainer = PrivateTrainer(model, config, n=len(inputs))
        for _ in range(config.epochs):
            trainer.epoch((inputs, targets))
        print(trainer.epsilon)
        ```
    """

    def __init__(
        self,
        model: nn.Module,
        config: RunConfig,
        n: int,
        *,
        loss: Callable[[Any, Tensor], Tensor] | None = None,
        seed: int | None = None,
        speed: Speed | None = None,
    ) -> None:
        self._model, self._config = model, config
        self._gradients = Gradients(model, loss=loss, speed=speed or Speed())
        sizes = self._gradients.layer_sizes
        plan = config.plan(n, sizes)
        random = Randomness(seed, noise_key(config, plan, sizes))
        self._mechanism = Mechanism(plan, config, config.blocks(sizes), random)
        self._optimizer = Optimizer(list(self._gradients.parameters.values()), config)
        self._steps, self._sampling = 0, SamplingCheck(plan)

    @property
    def steps(self) -> int:
        """How many steps the weights have taken."""
        return self._steps

    @property
    def sigma(self) -> float | None:
        """The noise multiplier of the first epoch, as given or as solved."""
        return self.plan.sigma if self._config.private else None

    @property
    def p(self) -> int | None:
        """The dimension that the sum is projected to, over all layers."""
        return sum(self.plan.dimensions) or None

    @property
    def epsilon(self) -> float:
        """The ε spent by the steps so far; infinite for `sgd`."""
        return self._spent(self.plan, self._steps)

    @property
    def epsilon_nominal(self) -> float:
        """ε as the paper reckons it, ignoring that projection can lengthen a gradient. Not a guarantee."""
        return self._spent(nominal(self.plan), self._steps)

    def epsilon_after(self, epochs: int) -> float:
        """What `epsilon` will be after this many epochs in all."""
        return self._spent(self.plan, epochs * self.plan.steps_per_epoch)

    def epoch(self, dataset: Any) -> float:
        """Take ceil(n/B) steps on Poisson batches of `dataset`, and return their mean loss.

        Args:
            dataset: A pair of tensors, or a torch `Dataset` of (input, target) pairs.

        Raises:
            UserError: The dataset does not have n rows, or the budget's epochs are done.
        """
        rows, plan = as_rows(dataset), self.plan
        if len(rows) != plan.n:
            raise UserError(
                f"The dataset has {len(rows):,} rows, but ε is accounted for n = {plan.n:,}. "
                f"Make the trainer with n={len(rows)}."
            )
        self._model.train()
        losses, seen = [], 0
        device = self._device
        # Dropout draws from torch's global generator, which must follow the seed too.
        with torch.random.fork_rng(devices=[device] if device.type == "cuda" else []):
            _seed_global(device, self._mechanism.random.integer())
            for _ in range(plan.steps_per_epoch):
                indices = self._mechanism.sample()
                losses.append(self._step(rows, indices))
                seen += len(indices)
        return float(torch.stack(losses).sum()) / seen if seen else math.nan

    def step(self, inputs: Tensor, targets: Tensor) -> Tensor:
        """Take one step, and return the batch's summed loss.

        `epsilon` holds only if the batch took each row independently with probability batch_size/n, and if
        empty batches are stepped on too. A shuffled `DataLoader` does not do that.
        """
        if self._config.private and (fault := self._sampling.fault(len(inputs))):
            warnings.warn(
                f"{fault}, so `epsilon` does not hold. Use `trainer.epoch`, which samples its own batches.",
                stacklevel=2,
            )
        return self._step(TensorRows(inputs, targets), torch.arange(len(inputs)))

    def averaged(self) -> AbstractContextManager[None]:
        """Within this block the model holds the average of its weights, if `config.ema` is set."""
        return self._optimizer.averaged()

    def state_dict(self) -> dict[str, Tensor]:
        """A copy of all that is needed to carry on, the model included. It holds no seed or key."""
        state = {f"model.{name}": value for name, value in self._model.state_dict().items()}
        state |= {f"optimizer.{name}": value for name, value in self._optimizer.state.items()}
        state["counts"] = torch.tensor([self._steps, self._mechanism.random.draws])
        state["plan"] = self._signature()
        return {
            name: value.to("cpu", memory_format=torch.contiguous_format, copy=True)
            for name, value in state.items()
        }

    def load_state_dict(self, state: Mapping[str, Tensor]) -> None:
        """Carry on from what `state_dict` returned.

        Raises:
            UserError: The state was trained by another plan, so ε would be wrong.
        """
        if not torch.equal(state["plan"].cpu(), self._signature()):
            raise UserError(
                "This state was trained with another n, batch size, σ, schedule or p, so ε would be wrong. "
                "Make the trainer with the config that saved it."
            )

        def section(prefix: str) -> dict[str, Tensor]:
            return {
                name.removeprefix(prefix): value for name, value in state.items() if name.startswith(prefix)
            }

        self._model.load_state_dict(section("model."))
        self._optimizer.state = {
            name: value.to(self._device, copy=True) for name, value in section("optimizer.").items()
        }
        self._steps, self._mechanism.random.draws = state["counts"].tolist()

    @property
    def plan(self) -> Plan:
        """The sampling and noise that both the steps and the accountant follow."""
        return self._mechanism.plan

    @property
    def layer_sizes(self) -> tuple[int, ...]:
        """How many trainable parameters each layer has."""
        return self._gradients.layer_sizes

    @property
    def _device(self) -> torch.device:
        return next(iter(self._gradients.parameters.values())).device

    def _step(self, rows: Rows, indices: Tensor) -> Tensor:
        config = self._config
        epoch = self._steps // self.plan.steps_per_epoch + 1
        if config.epsilon is not None and epoch > config.epochs:
            raise UserError(
                f"The budget ε = {config.epsilon:g} was planned for {config.epochs} epochs, and they are "
                "done. To train longer, start again with more epochs in the config."
            )
        if config.private:
            total, loss = self._gradients.clipped(rows, indices, self._mechanism.factor)
            total = self._mechanism.privatise(total, epoch)
        else:
            total, loss = self._gradients.plain(rows, indices)
        self._steps += 1
        self._optimizer.update(total, self._steps)
        return loss

    def _clipped_length(self, rows: Rows, index: int) -> float:
        """For the audit: how far one row moves a step's sum, as a share of what the noise is sized for."""
        self._model.train()
        total, _ = self._gradients.clipped(rows, torch.tensor([index]), self._mechanism.factor)
        return float(total.cpu().double().norm()) / self._mechanism.bound

    def _spent(self, plan: Plan, steps: int) -> float:
        if not self._config.private:
            return math.inf
        return accountant(plan, self._config.delta).after_steps(steps)

    def _signature(self) -> Tensor:
        plan = self.plan
        noise = [self._config.private, plan.sigma, plan.decay, plan.sigma_in(2)]
        return torch.tensor([plan.n, plan.batch_size, *noise, *plan.dimensions], dtype=torch.float64)


def _seed_global(device: torch.device, seed: int) -> None:
    """Seed the generators that `fork_rng` will restore, and no other device's."""
    torch.default_generator.manual_seed(seed)
    if device.type == "cuda":
        torch.cuda.default_generators[device.index].manual_seed(seed)
