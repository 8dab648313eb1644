"""What keys a seeded run's noise, besides its seed. Two runs that shared noise could cancel it."""

from trainables.accounting.plan import Plan
from trainables.config.run import DEFAULTS, RunConfig, effective

# Never change these two lists: every stored seed would give other weights.
_ALWAYS = {
    *("method", "sigma", "batch_size", "lr", "momentum", "optimizer", "clipping", "gamma", "clip_norm"),
    *("schedule", "decay", "p", "p_fraction", "projection", "projection_scale"),
}
# These only say when to stop, or what to make of the same steps.
_NEVER = {"epochs", "epsilon", "delta", "ema"}


def noise_key(config: RunConfig, plan: Plan, layer_sizes: tuple[int, ...]) -> str:
    """A setting in neither list joins the key only where it applies and is not at its default."""
    settings = effective(config.model_dump(include=set(DEFAULTS))) | {"sigma": plan.sigma}
    keyed = [
        (name, value)
        for name, value in sorted(settings.items())
        if name in _ALWAYS or (name not in _NEVER and value not in (None, DEFAULTS[name]))
    ]
    return f"training {plan.n} {layer_sizes} {keyed}"
