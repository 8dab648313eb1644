"""A frozen, pretrained image model from timm."""

import torch
from torch import Tensor, nn

from trainables.errors import UserError, did_you_mean


class Backbone(nn.Module):
    """Maps images with values from 0 to 1 to pooled features, standardised within each row."""

    mean: Tensor
    std: Tensor

    def __init__(self, name: str, image_size: int | None) -> None:
        super().__init__()
        self.network = _pretrained(name)
        config = vars(self.network)["pretrained_cfg"]
        self.size = (image_size, image_size) if image_size else tuple(config["input_size"][1:])
        if config.get("fixed_input_size") and self.size != tuple(config["input_size"][1:]):
            raise UserError(f"timm/{name} takes images of one size only. Remove features.image_size.")
        for key in ("mean", "std"):
            self.register_buffer(key, torch.tensor(config[key]).view(-1, 1, 1))
        self.requires_grad_(False).eval()

    def forward(self, images: Tensor) -> Tensor:
        resized = nn.functional.interpolate(images, self.size, mode="bilinear", antialias=True)
        # Subtracting three means also turns a grey image into a colour one.
        normalised = (resized - self.mean) / self.std
        features = self.network(normalised.contiguous(memory_format=torch.channels_last))
        return nn.functional.layer_norm(features, features.shape[1:])


def _pretrained(name: str) -> nn.Module:
    try:
        import timm
    except ImportError:
        raise UserError("timm features need the timm package. Install it with `pip install timm`.") from None
    if not timm.is_model(name):
        hint = did_you_mean(name, timm.list_pretrained())[:200]
        raise UserError(f"timm has no model called {name}. {hint}")
    try:
        # The initial weights are random, and must not use up the generator that a seeded run relies on.
        with torch.random.fork_rng([]):
            return timm.create_model(name, pretrained=True, num_classes=0)
    except Exception as error:
        raise UserError(
            f"Cannot get the weights of timm/{name}: {error} With no network, load it once on another "
            "machine, copy that machine's Hugging Face cache (HF_HOME) here, and set HF_HUB_OFFLINE=1."
        ) from error
