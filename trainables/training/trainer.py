"""Private training of any `nn.Module`, in place and without Ray."""

import math
import warnings
import zlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from trainables.accounting.accountant import accountant, nominal
from trainables.accounting.composition import epsilon_of_counts
from trainables.accounting.plan import Plan
from trainables.config.run import RunConfig
from trainables.config.speed import Speed
from trainables.errors import UserError
from trainables.gradients import Gradients
from trainables.gradients.independence import OWN_GENERATOR, has_own_generator
from trainables.gradients.state import ModelChanged, Snapshot
from trainables.gradients.validation import is_frozen
from trainables.rows import DatasetRows, Inputs, Rows, as_rows, batch_of
from trainables.training import generators, silent_rows
from trainables.training.class_weights import weights_of_rows
from trainables.training.history import History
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
        model: Any module that treats each row by itself. Move it to its device first. A BatchNorm must be in
            eval mode, in which it is then kept.
        config: The method and its settings.
        n: The number of training rows.
        loss: A function of the outputs and targets of a batch of one row. By default, cross-entropy.
        seed: Makes the run repeatable, and private only while the seed is secret. Without one, batches and
            noise come from a cryptographic generator. Dropout's masks are secret only without one, or with
            one of 2**64 or more.
        speed: How steps are computed.
        class_weights: One for each class. They scale the rows' gradients after clipping, which would undo a
            weight in the loss. Only their ratios matter, and they do not change ε.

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
        class_weights: Sequence[float] | None = None,
    ) -> None:
        self._model, self._config = model, config
        weights = None if class_weights is None else weights_of_rows(class_weights)
        self._gradients = Gradients(model, loss=loss, speed=speed or Speed(), weights=weights)
        self._frozen = list(filter(is_frozen, model.modules()))
        sizes = self._gradients.layer_sizes
        plan = config.plan(n, sizes)
        random = Randomness(
            seed, noise_key(config, plan, sizes) + (f" {list(class_weights or ())}" if weights else "")
        )
        self._mechanism = Mechanism(plan, config, config.blocks(sizes), random)
        self._optimizer = Optimizer(list(self._gradients.parameters.values()), config, plan.steps_per_epoch)
        self._steps, self._sampling = 0, SamplingCheck(plan)
        self._history = History(plan.steps_per_epoch)
        self._affordable = 0  # the budget is known to last until the weights have taken this many steps
        self._model_draws = False
        self._checked_dataset: int | None = None  # its id
        self._sealed: Snapshot | None = None
        self._refusal: str | None = None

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
        """The ε spent by the steps so far, those that were rolled back included; infinite for `sgd`."""
        return self._spent(self.plan, self._steps)

    @property
    def epsilon_nominal(self) -> float:
        """ε as the paper reckons it, ignoring that projection can lengthen a gradient. Not a guarantee."""
        return self._spent(nominal(self.plan), self._steps)

    def epsilon_after(self, epochs: int) -> float:
        """What `epsilon` will be once the weights have had this many epochs in all.

        After a seeded trainer is rolled back it is an upper bound, since steps that it retraces are free.
        """
        return self._spent(self.plan, epochs * self.plan.steps_per_epoch)

    def epoch(self, dataset: Any) -> float:
        """Take ceil(n/B) steps on Poisson batches of `dataset`, and return their mean loss.

        Args:
            dataset: Inputs and targets, as `step` takes them, or a torch `Dataset` of (input, target) pairs.

        Raises:
            UserError: The dataset does not have n rows, they all hold NaN, the budget is spent, or the model
                writes to itself in the forward pass.
        """
        rows, plan = as_rows(dataset), self.plan
        if len(rows) != plan.n:
            raise UserError(
                f"The dataset has {len(rows):,} rows, but ε is accounted for n = {plan.n:,}. "
                f"Make the trainer with n={len(rows)}."
            )
        if (source := id(dataset[0] if type(dataset) is tuple else dataset)) != self._checked_dataset:
            if self._config.private and isinstance(rows, DatasetRows) and has_own_generator(rows):
                warnings.warn(OWN_GENERATOR, stacklevel=2)
            with self._changing_model():
                silent_rows.check_inputs(rows, self._gradients, self._device)
            self._checked_dataset = source
        if (loss := self._epoch(rows)) == 0:
            warnings.warn(silent_rows.NO_GRADIENT, stacklevel=2)
        return loss

    def _epoch(self, rows: Rows) -> float:
        """ε rests on the plan's q and its number of steps, so it holds for any number of rows."""
        plan, sample = self.plan, partial(self._mechanism.sample, len(rows))
        if not self._retracing:
            self._check_budget(plan.steps_per_epoch)
        with self._changing_model(), generators.restored(self._device, others=self._secret_draws):
            self._train_mode()
            # Dropout follows a short seed from here. Any other run keys the generators again at each step.
            generators.seed_torch(self._device, self._mechanism.random.integer())
            steps = [self._step(rows, sample) for _ in range(plan.steps_per_epoch)]
        losses, sizes = zip(*steps, strict=True)
        return float(torch.stack(losses).sum()) / sum(sizes) if any(sizes) else math.nan

    def step(self, inputs: Inputs, targets: Tensor) -> Tensor:
        """Take one step, and return the batch's summed loss.

        `epsilon` holds only if the batch took each row independently with probability batch_size/n, and if
        empty batches are stepped on too. A shuffled `DataLoader` does not do that.

        A dict of inputs goes to the model as keyword arguments, and an output's `logits` are used. With an
        `attention_mask`, rows are grouped by length, so their padding costs little.
        """
        rows = batch_of(inputs, targets)
        if self._config.private and (fault := self._sampling.fault(len(rows))):
            warnings.warn(
                f"{fault}, so `epsilon` does not hold. Use `trainer.epoch`, which samples its own batches.",
                stacklevel=2,
            )
        kept = generators.restored(self._device, others=True) if self._secret_draws else nullcontext()
        with self._changing_model(), kept:
            return self._step(rows, lambda: torch.arange(len(rows)))[0]

    @contextmanager
    def averaged(self) -> Iterator[None]:
        """Within this block the model holds the average of its weights, if `config.ema` is set.

        Raises:
            UserError: The model has been caught writing to itself.
        """
        sealed = self._sealed is not None
        with self._changing_model(), self._optimizer.averaged():
            if sealed:
                self._seal()
            try:
                yield
                self._check_model()
            finally:
                self._sealed = None

    def state_dict(self) -> dict[str, Tensor]:
        """A copy of all that is needed to carry on, the model included. It holds no seed or key.

        Raises:
            UserError: The model has been caught writing to itself.
        """
        self._check_model()
        state = {f"model.{name}": value for name, value in self._model.state_dict().items()}
        state |= {f"optimizer.{name}": value for name, value in self._optimizer.state.items()}
        state["counts"] = torch.tensor([self._steps, self._mechanism.random.draws])
        state["plan"] = self._signature()
        state |= self._history.state()
        return {
            name: value.to("cpu", memory_format=torch.contiguous_format, copy=True)
            for name, value in state.items()
        }

    def load_state_dict(self, state: Mapping[str, Tensor]) -> None:
        """Carry on from what `state_dict` returned.

        Going back refunds nothing: `epsilon` counts this trainer's steps and the state's, each once. Later
        steps get new noise, unless a seeded trainer retraces its steps exactly.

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

        with self._changing_model():
            self._history.merge(state)  # first, since a load that fails may still bring in some weights
            self._affordable = 0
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

    def _train_mode(self) -> None:
        self._model.train()
        for layer in self._frozen:
            layer.training = False

    def _step(self, rows: Rows, batch: Callable[[], Tensor]) -> tuple[Tensor, int]:
        """Take a step on the indices that `batch` draws. Returns their summed loss and their number."""
        config, random, history = self._config, self._mechanism.random, self._history
        epoch = self._steps // self.plan.steps_per_epoch + 1
        if config.epsilon is not None and epoch > config.epochs:
            raise UserError(
                f"The budget ε = {config.epsilon:g} was planned for {config.epochs} epochs, and they are "
                "done. To train longer, start again with more epochs in the config."
            )
        retracing, indices = self._retracing, batch()
        total, loss = self._sum(rows, indices)
        if config.private:
            step_id = random.tag(f"step {self._steps} {_checksum(total) if random.seeded else ''}") >> 193
            if step_id not in history:
                if retracing:
                    # This batch and noise have served another sum, and the same noise on both would cancel.
                    random.draws = history.draws
                    return self._step(rows, batch)
                self._check_budget(1)
            total = self._mechanism.privatise(total, epoch)
            history.add(step_id, epoch)
            history.draws = max(history.draws, random.draws)
        self._steps += 1
        self._optimizer.update(total, self._steps)
        return loss, len(indices)

    @property
    def _retracing(self) -> bool:
        """Whether a seeded stream has been wound back to draws that earlier steps used."""
        random = self._mechanism.random
        return random.seeded and random.draws < self._history.draws

    def _sum(self, rows: Rows, indices: Tensor) -> tuple[Tensor, Tensor]:
        """The batch's gradients and loss. Unless the seed is short, what the model draws is secret."""
        random = self._mechanism.random
        factor = self._mechanism.factor if self._config.private else torch.ones_like
        if not self._secret_draws:
            return self._gradients.clipped(rows, indices, factor)
        keyed = generators.key_all(self._device, Randomness(random.tag(f"generators {self._steps}")))
        if self._model_draws:
            with generators.SecretMasks():
                return self._gradients.clipped(rows, indices, factor)
        result = self._gradients.clipped(rows, indices, factor)
        # `SecretMasks` slows every operation, so it is left out until a batch turns out to need it.
        self._model_draws = generators.torch_state() != keyed
        return self._sum(rows, indices) if self._model_draws else result

    @property
    def _secret_draws(self) -> bool:
        return not self._mechanism.random.short_seed

    def _check_budget(self, more: int) -> None:
        """Refuse `more` steps if steps that were rolled back have left too little for them."""
        budget, steps = self._config.epsilon, self._steps + more
        if budget is None or len(self._history) <= self._steps or steps <= self._affordable:
            return
        # Pricing takes longer than a step, so try the rest of the epoch at once.
        for until in (steps + -steps % self.plan.steps_per_epoch, steps):
            if self._spent(self.plan, until) <= budget:
                self._affordable = until
                return
        raise UserError(
            f"Training on would exceed the budget ε = {budget:g}: the {len(self._history) - self._steps:,} "
            "steps that `load_state_dict` went back over are still paid for. Keep these weights, or start "
            "again with more epochs in the config."
        )

    def _seal(self) -> None:
        """For `Run`, which owns its model: refuse any later change to it that is not this trainer's."""
        self._sealed = Snapshot(self._model, count_writes=False)

    def _check_model(self) -> None:
        if self._refusal:
            raise ModelChanged(self._refusal)
        if self._sealed:
            with self._remembering_refusal():
                self._sealed.check()

    @contextmanager
    def _remembering_refusal(self) -> Iterator[None]:
        """A refusal is final. To carry on would skip just the batches that hold certain rows."""
        try:
            yield
        except ModelChanged as error:
            self._refusal = str(error)
            raise

    @contextmanager
    def _changing_model(self) -> Iterator[None]:
        self._check_model()
        sealed, self._sealed = self._sealed is not None, None
        try:
            with self._remembering_refusal():
                yield
        finally:
            if sealed:
                self._seal()

    def _clipped_length(self, rows: Rows, index: int) -> float:
        """For the audit: how far one row moves a step's sum, as a share of what the noise is sized for."""
        with self._changing_model():
            self._train_mode()
            total, _ = self._gradients.clipped(rows, torch.tensor([index]), self._mechanism.factor)
        return float(total.cpu().double().norm()) / self._mechanism.bound

    def _spent(self, plan: Plan, steps: int) -> float:
        if not self._config.private:
            return math.inf
        if len(self._history) <= self._steps:
            return accountant(plan, self._config.delta).after_steps(steps)
        return epsilon_of_counts(plan, self._history.counts(self._steps, steps), self._config.delta)

    def _signature(self) -> Tensor:
        plan = self.plan
        noise = [self._config.private, plan.sigma, plan.decay, plan.sigma_in(2)]
        return torch.tensor([plan.n, plan.batch_size, *noise, *plan.dimensions], dtype=torch.float64)


def _checksum(total: Tensor) -> int:
    return 0 if total.is_meta else zlib.crc32(total.detach().cpu().numpy().data)
