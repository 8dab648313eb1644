"""Compute the features that a task asks for."""

import torch
from torch import Tensor, nn

from trainables.basics.devices import default_device
from trainables.basics.packing import Packing
from trainables.config.model import FeatureSpec
from trainables.errors import UserError
from trainables.features import scattering
from trainables.features.backbone import Backbone
from trainables.features.text import TextEncoder
from trainables.features.whitening import Whitening

GROUPS = 27  # of three scattering channels each, for a grey image
# On a CPU, few enough that the intermediate maps stay in cache.
PIXELS_AT_ONCE = {"cpu": 2**13, "cuda": 2**19}
BACKBONE_IMAGES_AT_ONCE = {"cpu": 16, "cuda": 128}
TEXTS_AT_ONCE = 1024


class Extractor:
    """Computes fixed features of images or text, on a GPU if this process may use one. Call it on a batch.

    Args:
        spec: Which features: the scattering transform, a pretrained timm backbone, or a text encoder.
        shape: The images' channels, height and width.
        packing: For text, where a row has its tokens.

    Raises:
        UserError: The features do not suit images of this shape, or the backbone cannot be loaded.

    Example:
        >>> import torch
        >>> from trainables.config.model import FeatureSpec
        >>> from trainables.features import Extractor
        >>> extract = Extractor(FeatureSpec(name="scattering"), (1, 28, 28))
        >>> extract(torch.rand(2, 1, 28, 28)).shape
        torch.Size([2, 81, 7, 7])
    """

    def __init__(self, spec: FeatureSpec, shape: tuple[int, ...], packing: Packing | None = None) -> None:
        if spec.name == "hf" and not (packing and packing.has_mask):
            raise UserError(f"{spec.title} features are for text. Name a table's column in dataset.text.")
        if spec.name != "hf" and len(shape) != 3:
            raise UserError(
                f"{spec.title} features need images (channels, height, width), but these rows have shape "
                f"{shape}. Remove `features`."
            )
        self.device = default_device().type
        if spec.name == "hf" and packing:
            self.network: nn.Module = TextEncoder(str(spec.backbone), packing)
            self.batch_size = TEXTS_AT_ONCE
        elif spec.backbone:
            if shape[0] not in (1, 3):
                raise UserError(f"{spec.title} needs images of 1 or 3 channels, not {shape[0]}.")
            self.network = Backbone(spec.backbone, spec.image_size)
            self.batch_size = BACKBONE_IMAGES_AT_ONCE[self.device]
        else:
            self.network = _normalised_scattering(shape, spec.groups or GROUPS, spec.whiten)
            self.batch_size = max(1, PIXELS_AT_ONCE[self.device] // (shape[0] * shape[1] * shape[2]))
        self.network.to(self.device)

    @torch.no_grad()
    def __call__(self, images: Tensor) -> Tensor:
        """Compute the features of a batch.

        Args:
            images: A tensor of (rows, channels, height, width). A backbone needs values from 0 to 1.

        Returns:
            Each image's features, on the CPU.
        """
        batches = images.split(self.batch_size)
        return torch.cat([self.network(batch.to(self.device).float()).cpu() for batch in batches])


def _normalised_scattering(shape: tuple[int, ...], groups: int, whiten: bool) -> nn.Module:
    channels = shape[0] * scattering.CHANNELS
    if min(shape[1:]) < scattering.SMALLEST_SIDE:
        raise UserError(
            f"Scattering needs images of at least {scattering.SMALLEST_SIDE} pixels a side, "
            f"not {shape[1]}×{shape[2]}. Remove `features`."
        )
    if channels % groups:
        choices = ", ".join(str(count) for count in range(1, channels + 1) if channels % count == 0)
        raise UserError(f"features.groups must divide the {channels} channels. Choose from: {choices}.")
    normalise = Whitening(groups) if whiten else nn.GroupNorm(groups, channels, affine=False)
    return nn.Sequential(scattering.Scattering(*shape[1:]), normalise)
