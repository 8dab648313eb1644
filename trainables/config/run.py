"""The settings of one training run, and the plan of sampling and noise that they amount to."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Annotated, Any, NamedTuple, Self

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

Method = Annotated[str, spelled(METHODS, {f"{name}-sgd": name for name in ("d2p", "dp2", "d2p2")})]
Epsilon = Annotated[float, Field(ge=1e-3, le=1000), NUMERIC]
# Under 1e-12, δ drowns in the accountant's rounding error.
Delta = Annotated[float, Field(ge=1e-12, lt=1), NUMERIC]
Epochs = Annotated[int, Field(ge=1, le=10_000), NUMERIC]
Retention = Annotated[float, Field(ge=0, lt=1), NUMERIC]


class RunConfig(Record):
    """One run. Settings that the method does not use are ignored.

    Give `sigma`, or `epsilon` to have σ solved for `epochs` epochs. With both, `epsilon` is a cap that the
    run is refused for exceeding.
    """

    method: Method = "d2p2"
    sigma: Annotated[float, Field(gt=0, le=1e6), NUMERIC] | None = None
    epsilon: Epsilon | None = None
    delta: Delta = 1e-5
    epochs: Epochs = 10
    batch_size: Count = 1024
    lr: Positive = 1.0
    momentum: Retention = 0.0
    optimizer: Annotated[str, spelled(["sgd", "adam"])] = "sgd"
    ema: Retention = 0.0
    clipping: Annotated[str, spelled(["automatic", "classic"])] = "automatic"
    gamma: Positive = 0.01
    clip_norm: Positive = 1.0
    schedule: Annotated[str, spelled(SCHEDULES)] = "power"
    decay: Annotated[float, Field(ge=0, le=10), NUMERIC] | None = None
    p: Count | None = None
    p_fraction: Annotated[float, Field(gt=0, le=1), NUMERIC] | None = None
    projection: Annotated[str, spelled(["whole", "layerwise"])] = "whole"
    projection_scale: Annotated[str, spelled(["unbiased", "paper"])] = "unbiased"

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
                f"batch_size {self.batch_size:,} is more than the {n:,} training rows. Use {n:,} or less."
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
                f"{self.epochs} epochs at sigma {self.sigma:g} on {n:,} rows cost ε = {spent:.6g}, over the "
                f"budget of {self.epsilon:g}. Raise epsilon, or set sigma to auto to have it solved."
            )
        return plan


DEFAULTS = {name: field.default for name, field in RunConfig.model_fields.items()}


def effective(given: Mapping[str, Any]) -> dict[str, Any]:
    """Every setting of a run as it takes effect, and None for those that have none."""
    values = {name: given.get(name, default) for name, default in DEFAULTS.items()}
    values["decay"] = noise_decay(values["method"], values["schedule"], values["decay"])
    if values["p"] is None and values["p_fraction"] is None:
        values["p_fraction"] = _DEFAULT_P_FRACTION
    return {name: value if applies(name, values) else None for name, value in values.items()}


def noise_decay(method: str, schedule: str, decay: float | None) -> float:
    if not METHODS[method].decays:
        return 0.0
    return _DEFAULT_DECAY[schedule] if decay is None else decay


def applies(name: str, values: Mapping[str, Any]) -> bool:
    """Whether a setting has any effect, given the method and the clipping rule in `values`."""
    switches = METHODS[values["method"]]
    classic = values.get("clipping") == "classic"
    if name in ("sigma", "epsilon", "clipping"):
        return switches.private
    if name in ("gamma", "clip_norm"):
        return switches.private and classic == (name == "clip_norm")
    if name in ("decay", "schedule"):
        return switches.decays
    if name in ("p", "p_fraction", "projection", "projection_scale"):
        return switches.projects
    return True


def _shares(p: int, blocks: Sequence[int]) -> tuple[int, ...]:
    """p split in proportion to the blocks' sizes, by largest remainder; no block gets less than 1."""
    exact = [divmod(p * size, sum(blocks)) for size in blocks]
    order = sorted(range(len(blocks)), key=lambda block: -exact[block][1])
    rounded_up = set(order[: p - sum(whole for whole, _ in exact)])
    return tuple(max(1, whole + (block in rounded_up)) for block, (whole, _) in enumerate(exact))
