"""Refuse layers that cannot be trained privately, before any row is read, and replace BatchNorm."""

import sys
from collections.abc import Iterator

from torch import nn
from torch.nn.modules.batchnorm import _BatchNorm
from torch.nn.modules.instancenorm import _InstanceNorm
from torch.nn.parameter import is_lazy

from trainables.errors import UserError


def describe(name: str, layer: nn.Module) -> str:
    """A layer as the subject of an error message."""
    return f"Layer {name} ({type(layer).__name__})" if name else f"The model ({type(layer).__name__})"


def validate(model: nn.Module) -> None:
    """Raise a `UserError` that names the first unfit layer and its fix."""
    if not isinstance(model, nn.Module):
        raise UserError(f"The model must be a torch.nn.Module, not a {type(model).__name__}.")
    for name, layer in model.named_modules():
        for problem in _problems(layer):
            raise UserError(f"{describe(name, layer)} {problem}")
    devices = {str(p.device) for p in model.parameters() if p.requires_grad and p.numel()}
    if not devices:
        raise UserError("The model has no trainable parameters. Set requires_grad on at least one.")
    if len(devices) > 1:
        raise UserError(
            f"The model is spread over {' and '.join(sorted(devices))}. Move it to one device with .to()."
        )


def _problems(layer: nn.Module) -> Iterator[str]:
    if isinstance(layer, _BatchNorm) and not is_frozen(layer):
        yield (
            "normalises each row by the others in its batch, which breaks the privacy guarantee. To mend "
            "it, set `fix_batchnorm: true` under `model:` in the sweep file. In Python, put a pretrained "
            "layer in eval mode, or swap in GroupNorm with trainables.replace_batchnorm(model)."
        )
    if isinstance(layer, _InstanceNorm) and layer.track_running_stats:
        yield "keeps statistics of the training rows without noise. Build it with track_running_stats=False."
    if isinstance(layer, nn.Embedding | nn.EmbeddingBag) and layer.max_norm is not None:
        yield "rescales the entries that training rows look up, without noise. Build it with max_norm=None."
    if isinstance(layer, nn.DataParallel | nn.parallel.DistributedDataParallel):
        yield "spreads a batch over devices, out of reach of the clipping. Pass its .module instead."
    if hasattr(layer, "autograd_grad_sample_hooks"):
        yield "carries Opacus's hooks, which keep every row's gradient. Pass the model without make_private."
    for parameter in layer.parameters(recurse=False):
        if is_lazy(parameter):
            yield "has no shape yet. Call the model once on a made-up row before training it."
        if parameter.requires_grad and parameter.is_complex():
            yield "has complex parameters. Store them as real pairs, and use torch.view_as_complex."
    # Other code may have registered rules with Opacus's validator, if it has imported it. Opacus's own rules
    # are either stated above or are about layers that only its samplers cannot handle.
    if opacus := sys.modules.get("opacus.validators"):
        rule = opacus.ModuleValidator.VALIDATORS.get(type(layer))
        if rule is not None and not rule.__module__.startswith("opacus."):
            for error in rule(layer):
                yield f"is refused by Opacus's validator: {error}"


def is_frozen(layer: nn.Module) -> bool:
    """Whether it is a BatchNorm that uses only the statistics that it has stored, and so mixes no rows."""
    return isinstance(layer, _BatchNorm) and not layer.training and layer.running_var is not None


def fix_batchnorm(model: nn.Module, how: str | bool) -> nn.Module:
    """Freeze each BatchNorm, or swap in GroupNorm. `auto` freezes them if they have learnt statistics."""
    layers = [layer for layer in model.modules() if isinstance(layer, _BatchNorm)]
    variances = [
        layer.running_var
        for layer in layers
        if layer.running_var is not None and not is_lazy(layer.running_var)
    ]
    is_pretrained = len(variances) == len(layers) and any((each != 1).any() for each in variances)
    if how != "freeze" and not (how == "auto" and is_pretrained):
        return replace_batchnorm(model)
    for layer in layers:
        layer.training = False
    return model


def replace_batchnorm(model: nn.Module) -> nn.Module:
    """Swap every BatchNorm for a GroupNorm with the same scale and shift.

    BatchNorm mixes the rows of a batch, which breaks the privacy guarantee. GroupNorm does not.

    Args:
        model: The model, which is changed in place.

    Returns:
        The same model or, if it is itself a BatchNorm, its replacement.

    Raises:
        UserError: A lazy BatchNorm has no shape yet.

    Example:
        >>> from torch import nn
        >>> from trainables import replace_batchnorm
        >>> model = replace_batchnorm(nn.Sequential(nn.Conv2d(3, 16, 3), nn.BatchNorm2d(16)))
        >>> type(model[1]).__name__, model[1].num_groups
        ('GroupNorm', 4)
    """
    if isinstance(model, _BatchNorm):
        return _group_norm(model)
    swapped: dict[nn.Module, nn.Module] = {}
    for name, layer in list(model.named_modules(remove_duplicate=False)):
        if isinstance(layer, _BatchNorm):
            parent, _, child = name.rpartition(".")
            setattr(model.get_submodule(parent), child, swapped.setdefault(layer, _group_norm(layer)))
    return model


def _group_norm(old: _BatchNorm) -> nn.Module:
    channels = old.num_features
    if not channels:
        raise UserError("A lazy BatchNorm has no shape yet. Call the model once on made-up rows first.")
    # On flat rows a group has only its channels to normalise over, and a group of one is always zero.
    groups = max(g for g in range(1, 33) if g == 1 or (channels % g == 0 and channels // g >= 4))
    new = nn.GroupNorm(groups, channels, eps=old.eps, affine=old.affine)
    if old.affine:
        new.weight, new.bias = old.weight, old.bias
    # timm's BatchNorm layers hold the dropout and activation that follow them.
    following = list(old.children())
    return (nn.Sequential(new, *following) if following else new).train(old.training)
