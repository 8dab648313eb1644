"""The bundled models, each sized from the shape of one row and the number of classes."""

import math
from collections.abc import Callable

from torch import Tensor, nn

from trainables.errors import UserError


def linear(input_shape: tuple[int, ...], n_classes: int) -> nn.Module:
    """Logistic regression. The loss is convex, so a random start would only add noise."""
    layer = nn.Linear(math.prod(input_shape), n_classes)
    nn.init.zeros_(layer.weight)
    nn.init.zeros_(layer.bias)
    return nn.Sequential(nn.Flatten(), layer)


def mlp(input_shape: tuple[int, ...], n_classes: int, *, width: int = 128) -> nn.Module:
    """One hidden layer of `width` rectified units."""
    _check_width(width)
    return nn.Sequential(
        nn.Flatten(), nn.Linear(math.prod(input_shape), width), nn.ReLU(), nn.Linear(width, n_classes)
    )


class Tabular(nn.Module):
    """A tanh layer of `width` units, beside a linear path from the inputs to the outputs."""

    def __init__(self, input_shape: tuple[int, ...], n_classes: int, *, width: int = 32) -> None:
        super().__init__()
        _check_width(width)
        self.direct = linear(input_shape, n_classes)
        self.hidden = nn.Linear(math.prod(input_shape), width)
        self.out = nn.Linear(width, n_classes, bias=False)

    def forward(self, x: Tensor) -> Tensor:
        return self.direct(x) + self.out(self.hidden(x.flatten(1)).tanh())


def cnn(input_shape: tuple[int, ...], n_classes: int, *, width: int = 16, init: str = "centred") -> nn.Module:
    """The four-layer network of Jiang et al. (2025): 33,194 parameters for one channel and ten classes."""
    _check_width(width)
    if init not in ("centred", "torch"):
        raise UserError(f"init must be centred or torch, not {init!r}.")
    channels, _, _ = _image("cnn", input_shape, smallest=8)
    layers: list[nn.Module] = []
    for wider in (width, 2 * width, 2 * width, 4 * width):
        conv = nn.Conv2d(channels, wider, 3, padding=1)
        if init == "centred":
            _kaiming(conv)
        if init == "centred" and layers:
            # Averaging four rectified pixels keeps their shared mean and halves the rest. Filters that are
            # centred and doubled undo both, and learn sooner under noise.
            conv.weight.data = 2 * (conv.weight.data - conv.weight.data.mean((1, 2, 3), keepdim=True))
        layers += [conv, nn.ReLU(), nn.AvgPool2d(2)]
        channels = wider
    layers[-1] = nn.AdaptiveAvgPool2d(1)
    return nn.Sequential(*layers, nn.Flatten(), nn.Linear(channels, n_classes))


def tanh_cnn(input_shape: tuple[int, ...], n_classes: int) -> nn.Module:
    """Tramèr and Boneh's (2021) network for MNIST: 26,010 parameters at 28×28.

    Its strides would consume an image under 16 pixels a side, so those get 3×3 kernels at stride 1.
    """
    channels, height, width = _image("tanh-cnn", input_shape, smallest=3)
    first, second = ((8, 2, 2), (4, 2, 0)) if min(height, width) >= 16 else ((3, 1, 1), (3, 1, 1))
    for kernel, stride, padding in (first, second):
        # Each convolution is followed by a pooling that takes one off each side's length.
        height, width = ((side + 2 * padding - kernel) // stride for side in (height, width))
    return nn.Sequential(
        *(nn.Conv2d(channels, 16, *first), nn.Tanh(), nn.MaxPool2d(2, stride=1)),
        *(nn.Conv2d(16, 32, *second), nn.Tanh(), nn.MaxPool2d(2, stride=1)),
        *(nn.Flatten(), nn.Linear(32 * height * width, 32), nn.Tanh(), nn.Linear(32, n_classes)),
    )


def resnet20(input_shape: tuple[int, ...], n_classes: int, *, width: int = 16) -> nn.Module:
    """He et al.'s (2016) CIFAR network, with GroupNorm in place of BatchNorm."""
    _check_width(width)
    channels, _, _ = _image("resnet20", input_shape, smallest=5)
    layers = [_normalised_conv(channels, width, 3, 1), nn.ReLU()]
    channels = width
    for stage in range(3):
        for block in range(3):
            layers.append(Residual(channels, width << stage, stride=2 if stage and not block else 1))
            channels = width << stage
    return nn.Sequential(*layers, nn.AdaptiveAvgPool2d(1), nn.Flatten(), nn.Linear(channels, n_classes))


class Residual(nn.Module):
    def __init__(self, before: int, after: int, *, stride: int) -> None:
        super().__init__()
        self.branch = nn.Sequential(
            _normalised_conv(before, after, 3, stride), nn.ReLU(), _normalised_conv(after, after, 3, 1)
        )
        self.shortcut = nn.Identity() if stride == 1 else _normalised_conv(before, after, 1, stride)

    def forward(self, x: Tensor) -> Tensor:
        return (self.branch(x) + self.shortcut(x)).relu()


def _normalised_conv(before: int, after: int, kernel: int, stride: int) -> nn.Module:
    conv = nn.Conv2d(before, after, kernel, stride, padding=kernel // 2, bias=False)
    return nn.Sequential(_kaiming(conv), nn.GroupNorm(math.gcd(after, 4), after))


def _kaiming(conv: nn.Conv2d) -> nn.Conv2d:
    # Torch's default shrinks the signal at every layer, and private steps are too few to grow it back.
    nn.init.kaiming_normal_(conv.weight, nonlinearity="relu")
    if conv.bias is not None:
        nn.init.zeros_(conv.bias)
    return conv


def _image(model: str, shape: tuple[int, ...], *, smallest: int) -> tuple[int, ...]:
    if len(shape) != 3:
        raise UserError(
            f"Model {model} needs images of shape (channels, height, width), but a row has shape "
            f"{tuple(shape)}. Use model linear or mlp, or reshape the rows."
        )
    if min(shape[1:]) < smallest:
        raise UserError(
            f"Model {model} needs images of at least {smallest}×{smallest}, but a row of shape "
            f"{tuple(shape)} is {shape[1]}×{shape[2]}. Put the channels first, or use model linear or mlp."
        )
    return shape


def _check_width(width: int) -> None:
    if type(width) is not int or width < 1:
        raise UserError(f"A model's width must be a whole number, 1 or more, not {width!r}.")


ARCHITECTURES: dict[str, Callable[..., nn.Module]] = {
    "linear": linear,
    "mlp": mlp,
    "tabular": Tabular,
    "cnn": cnn,
    "tanh-cnn": tanh_cnn,
    "resnet20": resnet20,
}
