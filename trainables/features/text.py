"""A frozen, pretrained text encoder."""

import torch
from torch import Tensor, nn

from trainables.basics import hub, padding
from trainables.basics.packing import MASK, Packing

# An embedding's length. Near 1 the bias would take most of a row's clipped gradient.
LENGTH = 10.0
_TOKENS_AT_ONCE = 2**11


class TextEncoder(nn.Module):
    """Maps packed rows to their other inputs, followed by their tokens' mean state in two layers.

    The last layer has a text's topic. The middle one has more of its wording, which many labels turn on.
    """

    def __init__(self, name: str, packing: Packing) -> None:
        super().__init__()
        network, _ = hub.load("AutoModel", name, hub.config_of(name))
        self.network = network.get_encoder() if network.config.is_encoder_decoder else network
        self._packing = packing
        self.requires_grad_(False).eval()

    def forward(self, packed: Tensor) -> Tensor:
        found, places = [], []
        for length, group in padding.groups(self._packing, packed, packed.new_zeros(len(packed))):
            for part in group.split(max(_TOKENS_AT_ONCE // length, 1)):
                found.append(self._embedded(self._packing.cut(packed[part], length)))
                places.append(part)
        return torch.cat(found)[torch.cat(places).argsort()]

    def _embedded(self, packed: Tensor) -> Tensor:
        parts = list(zip(self._packing.parts, self._packing.unpack(packed), strict=True))
        tokens = {part.name: value for part, value in parts if part.along}
        layers = self.network(**tokens, output_hidden_states=True).hidden_states
        sums = (
            (states * tokens[MASK][..., None]).sum(dim=1) for states in (layers[-1], layers[len(layers) // 2])
        )
        halves = [LENGTH / 2**0.5 * nn.functional.normalize(total, dim=1) for total in sums]
        others = [value.reshape(len(value), part.size).float() for part, value in parts if not part.along]
        return torch.cat([*others, *halves], dim=1)
