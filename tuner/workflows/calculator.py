"""`d2p2 epsilon`: ε for a σ, or σ for an ε, with no data and no model."""

from typing import Any

from pydantic import ValidationError

from search_spaces.document import describe
from trainables.accounting.accountant import epsilons
from trainables.config.run import METHODS, RunConfig, Switches
from trainables.errors import UserError


def calculate(n: int, method: str | None, dimensions: list[int], settings: dict[str, Any]) -> dict[str, Any]:
    """`settings` are a run's, with None for those not given. They imply the method, if that is None."""
    given = {name: value for name, value in settings.items() if value is not None}
    if dimensions:
        given |= {"p": sum(dimensions), "projection": "layerwise"}
    if ("sigma" in given) == ("epsilon" in given):
        raise UserError("Give either --sigma, to get its ε, or --target, to get the σ for an ε.")
    decays = bool(given.get("decay")) or "schedule" in given
    implied = Switches(private=True, decays=decays, projects="p" in given)
    method = method or next(name for name, switches in METHODS.items() if switches == implied)
    try:
        config = RunConfig(method=method, **given)
    except ValidationError as error:
        fault = error.errors()[0]
        flag = "".join(map(str, fault["loc"])).replace("epsilon", "target").replace("_", "-")
        raise UserError(f"--{flag}: {describe(fault)}" if flag else describe(fault)) from None
    switches = METHODS[config.method]
    if not switches.private:
        raise UserError("sgd is not private, so it has no ε. Choose dpsgd, d2p, dp2 or d2p2.")
    if switches.projects and config.p is None:
        raise UserError(f"The ε of {config.method} depends on the dimension that it projects to. Give --p.")
    if config.p is not None and not switches.projects:
        raise UserError(f"{config.method} does not project. Remove --p, or choose dp2 or d2p2.")
    if decays and not switches.decays:
        raise UserError(
            f"The noise of {config.method} does not decay. Remove --decay, or choose d2p or d2p2."
        )
    plan = config.plan(n, dimensions or [1])
    return {
        **epsilons(plan, config.epochs, config.delta),
        "sigma": plan.sigma,
        "delta": config.delta,
        "method": config.method,
        "decay": plan.decay,
        "p": config.p,
        "steps": plan.steps_per_epoch * config.epochs,
    }
