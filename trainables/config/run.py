"""The settings of one training run, and the plan of sampling and noise that they amount to."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Annotated, Any, Literal, NamedTuple, Self, get_args

from pydantic import Field, model_validator

from trainables.accounting.plan import SCHEDULES, Plan
from trainables.config.schema import NUMERIC, Count, Positive, Record, spelled
from trainables.errors import UserError


class Switches(NamedTuple):
    private: bool
    decays: bool
    projects: bool


METHODS = {
    "sgd": Switches(private=False, decays=False, projects=False),
    "dpsgd": Switches(private=True, decays=False, projects=False),
    "d2p": Switches(private=True, decays=True, projects=False),
    "dp2": Switches(private=True, decays=False, projects=True),
    "d2p2": Switches(private=True, decays=True, projects=True),
}
_DEFAULT_DECAY = {"power": 0.25, "exponential": 0.03}
_DEFAULT_P_FRACTION = 0.7
# Shorter seeds keep the results of the first release, which passed some of them on to torch's generators.
LONG_SEED = 2**64

Method = Annotated[str, spelled(METHODS, {f"{name}-sgd": name for name in ("d2p", "dp2", "d2p2")})]
Epsilon = Annotated[float, Field(ge=1e-3, le=1000), NUMERIC]
# Under 1e-12, δ drowns in the accountant's rounding error.
Delta = Annotated[float, Field(ge=1e-12, lt=1), NUMERIC]
Epochs = Annotated[int, Field(ge=1, le=10_000), NUMERIC]
Retention = Annotated[float, Field(ge=0, lt=1), NUMERIC]
Sigma = Annotated[float, Field(gt=0, le=1e6), NUMERIC]
Decay = Annotated[float, Field(ge=0, le=10), NUMERIC]
Share = Annotated[float, Field(gt=0, le=1), NUMERIC]
Clipping = Annotated[str, spelled(["automatic", "classic"])]
Projection = Annotated[str, spelled(["whole", "layerwise"])]
Scale = Annotated[str, spelled(["unbiased", "paper"])]


@dataclass(frozen=True)
class Setting:
    """What the search, the tables and the dashboards know of a field of `RunConfig`, besides its type."""

    label: str
    symbol: str | None = None  # the paper's letter, which heads its column
    aliases: tuple[str, ...] = ()  # other names that a sweep file may use
    methods: Literal["all", "private", "decays", "projects"] = "all"  # those that it applies to
    clipping: str | None = None  # the one clipping rule that it applies to, if there is just one


class RunConfig(Record):
    """The settings of one training run. Those that the method does not use are ignored.

    Give `sigma`, or `epsilon` to have σ solved for `epochs` epochs. With both, `epsilon` is a cap that the
    run is refused for exceeding.

    Args:
        method: `dpsgd`; `d2p`, whose noise decays; `dp2`, which projects; `d2p2`, which does both; or
            `sgd`, which is not private.
        sigma: The noise multiplier σ of the first epoch.
        epsilon: The privacy budget ε of the whole run.
        delta: The δ at which ε is stated. Keep it well below 1/n.
        epochs: How many times to take ceil(n/B) steps.
        batch_size: The expected size B of a batch.
        lr: The learning rate.
        momentum: SGD's momentum, or Adam's β₁ (0.9 if this is 0).
        optimizer: `sgd` or `adam`.
        ema: If above 0, the decay of an average of the weights, which is what gets scored and saved.
        clipping: `automatic` divides each row's gradient by its norm plus `gamma`. `classic` cuts it to
            `clip_norm`.
        gamma: The constant γ of automatic clipping.
        clip_norm: The bound of classic clipping.
        schedule: How σ falls in epoch e: `power`, as e^−decay, or `exponential`, as exp(−decay·(e−1)).
        decay: By default 0.25 for `power`, and 0.03 for `exponential`.
        p: The dimension to project to.
        p_fraction: p as a share of the trainable parameters. With neither given, it is 0.7.
        projection: `whole` for one matrix, or `layerwise` for one in each layer.
        projection_scale: `unbiased` keeps the gradient's expected size. `paper` is √p times that.
        weight_decay: Each step shrinks the weights by lr times this, as AdamW does.
        lr_schedule: `constant`; or `linear` or `cosine`, which fall from `lr` to 0 after the warm-up.
        warmup: The share of the schedule over which the learning rate first rises from 0.
        lr_epochs: The schedule's length, by default `epochs`. With it, a short run starts as a long one does.

    Raises:
        pydantic.ValidationError: A value is out of range, or two settings contradict each other.

    Example:
        ```python
        config = RunConfig(method="d2p2", epsilon=3, epochs=10, batch_size=256, lr=1.0)
        ```
    """

    method: Annotated[Method, Setting("Method")] = "d2p2"
    sigma: Annotated[Sigma | None, Setting("Noise multiplier", "σ", ("σ",), "private")] = None
    epsilon: Annotated[Epsilon | None, Setting("Privacy loss", "ε", ("ε",), "private")] = None
    delta: Annotated[Delta, Setting("Failure probability")] = 1e-5
    epochs: Annotated[Epochs, Setting("Epochs")] = 10
    batch_size: Annotated[Count, Setting("Batch size", "B", ("B",))] = 1024
    lr: Annotated[Positive, Setting("Learning rate", "lr", ("learning_rate",))] = 1.0
    momentum: Annotated[Retention, Setting("Momentum")] = 0.0
    optimizer: Annotated[str, spelled(["sgd", "adam"]), Setting("Optimizer")] = "sgd"
    ema: Annotated[Retention, Setting("Weight averaging")] = 0.0
    clipping: Annotated[Clipping, Setting("Clipping rule", methods="private")] = "automatic"
    gamma: Annotated[Positive, Setting("Clipping constant", "γ", ("γ",), "private", "automatic")] = 0.01
    clip_norm: Annotated[Positive, Setting("Clipping norm", methods="private", clipping="classic")] = 1.0
    schedule: Annotated[str, spelled(SCHEDULES), Setting("Noise schedule", methods="decays")] = "power"
    decay: Annotated[Decay | None, Setting("Noise decay", methods="decays")] = None
    p: Annotated[Count | None, Setting("Projected dimension", "p", methods="projects")] = None
    p_fraction: Annotated[Share | None, Setting("Projected share", "p/d", methods="projects")] = None
    projection: Annotated[Projection, Setting("Projection", methods="projects")] = "whole"
    projection_scale: Annotated[Scale, Setting("Projection scale", methods="projects")] = "unbiased"
    weight_decay: Annotated[float, Field(ge=0, le=1000), NUMERIC, Setting("Weight decay")] = 0.0
    lr_schedule: Annotated[
        str, spelled(["constant", "linear", "cosine"]), Setting("Learning-rate schedule")
    ] = "constant"
    warmup: Annotated[Retention, Setting("Warm-up share")] = 0.0
    lr_epochs: Annotated[Epochs | None, Setting("Schedule's epochs")] = None

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.p is not None and self.p_fraction is not None:
            raise ValueError("p and p_fraction say the same thing. Give one of them.")
        if self.private and self.sigma is None and self.epsilon is None:
            raise ValueError(f"{self.method} needs its noise. Give sigma, or epsilon to have sigma solved.")
        if not self.private and self.epsilon is not None:
            raise ValueError(
                "sgd is not private, so it meets no epsilon. Remove epsilon or change the method."
            )
        return self

    @property
    def private(self) -> bool:
        return METHODS[self.method].private

    @property
    def _units(self) -> str:
        """What n counts, for messages."""
        return "rows"

    def blocks(self, layer_sizes: Sequence[int]) -> tuple[int, ...]:
        """The lengths of the runs of parameters that each get a projection matrix."""
        if not METHODS[self.method].projects:
            return ()
        return tuple(layer_sizes) if self.projection == "layerwise" else (sum(layer_sizes),)

    def unsolved_plan(self, n: int, layer_sizes: Sequence[int]) -> Plan:
        """The plan for n rows and layers of these sizes, with σ = 1 where σ is not given."""
        d = sum(layer_sizes)
        if self.batch_size > n:
            raise UserError(
                f"batch_size {self.batch_size:,} is more than the {n:,} training {self._units}. "
                f"Use {n:,} or less."
            )
        blocks = self.blocks(layer_sizes)
        p = self.p or max(1, round((self.p_fraction or _DEFAULT_P_FRACTION) * d))
        if blocks and p > d:
            raise UserError(
                f"p {p:,} is more than the model's {d:,} trainable parameters. Use {d:,} or less."
            )
        return Plan(
            n=n,
            batch_size=self.batch_size,
            sigma=self.sigma or 1.0,
            decay=noise_decay(self.method, self.schedule, self.decay),
            schedule=self.schedule,
            dimensions=_shares(p, blocks),
        )

    def plan(self, n: int, layer_sizes: Sequence[int]) -> Plan:
        """The plan to train by: σ is solved for `epsilon`, or checked against it."""
        from trainables.accounting.accountant import (  # SciPy is slow to import
            accountant,
            check_delta,
            solve_sigma,
        )

        plan = self.unsolved_plan(n, layer_sizes)
        if self.private:
            check_delta(self.epochs * plan.steps_per_epoch, self.delta)
        if self.epsilon is None:
            return plan
        if self.sigma is None:
            return replace(plan, sigma=solve_sigma(plan, self.epochs, self.epsilon, self.delta))
        spent = accountant(plan, self.delta).after_epochs(self.epochs)
        if spent > self.epsilon:
            raise UserError(
                f"{self.epochs} epochs at sigma {self.sigma:g} on {n:,} {self._units} cost ε = {spent:.6g}, "
                f"over the budget of {self.epsilon:g}. Raise epsilon, or set sigma to auto to have it "
                "solved."
            )
        return plan


DEFAULTS = {name: field.default for name, field in RunConfig.model_fields.items()}
SETTINGS = {
    name: next((note for note in field.metadata if isinstance(note, Setting)), Setting(name))
    for name, field in RunConfig.model_fields.items()
}


def value_type(name: str) -> Any:
    """The Python type of a setting's values, without None and without its checks."""
    kind = RunConfig.model_fields[name].annotation
    while get_args(kind):
        kind = get_args(kind)[0]
    return kind


def effective(given: Mapping[str, Any]) -> dict[str, Any]:
    """Every setting of a run as it takes effect, and None for those that have none."""
    values = {name: given.get(name, default) for name, default in DEFAULTS.items()}
    values["decay"] = noise_decay(values["method"], values["schedule"], values["decay"])
    if values["p"] is None and values["p_fraction"] is None:
        values["p_fraction"] = _DEFAULT_P_FRACTION
    is_scheduled = values["lr_schedule"] != "constant" or values["warmup"]
    values["lr_epochs"] = (values["lr_epochs"] or values["epochs"]) if is_scheduled else None
    return {name: value if applies(name, values) else None for name, value in values.items()}


def noise_decay(method: str, schedule: str, decay: float | None) -> float:
    if not METHODS[method].decays:
        return 0.0
    return _DEFAULT_DECAY[schedule] if decay is None else decay


def applies(name: str, values: Mapping[str, Any]) -> bool:
    """Whether a setting has any effect, given the method and the clipping rule in `values`."""
    if (setting := SETTINGS.get(name)) is None:  # an argument of the model
        return True
    if setting.clipping not in (None, values.get("clipping") or DEFAULTS["clipping"]):
        return False
    return setting.methods == "all" or getattr(METHODS[values["method"]], setting.methods)


def _shares(p: int, blocks: Sequence[int]) -> tuple[int, ...]:
    """p split in proportion to the blocks' sizes, by largest remainder; no block gets less than 1."""
    exact = [divmod(p * size, sum(blocks)) for size in blocks]
    order = sorted(range(len(blocks)), key=lambda block: -exact[block][1])
    rounded_up = set(order[: p - sum(whole for whole, _ in exact)])
    return tuple(max(1, whole + (block in rounded_up)) for block, (whole, _) in enumerate(exact))
