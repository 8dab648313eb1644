"""Rows built to make a norm come out too small. Scaled by 1/norm, each must still have length at most 1."""

import pytest
import torch
from torch import nn

from trainables.config.speed import Speed
from trainables.gradients import Gradients
from trainables.models.architectures import ARCHITECTURES

PATHS = ["fast", "reference"]


def inner(outputs, targets):
    """A loss whose gradient at the outputs is the target."""
    return (outputs * targets).sum()


@pytest.fixture
def length(clip):
    def of(model, inputs, targets, path="fast", loss=inner, **speed):
        gradients = Gradients(model, loss=loss, speed=Speed(gradients=path, **speed))
        total, _ = clip(gradients, inputs, targets, torch.reciprocal)
        assert gradients.plan.fast == (path == "fast")
        return total.double().norm().item()

    return of


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("gap", [0, 1e-12, 1e-9, 1e-7, 1e-6, 1e-5, 1e-4, 1e-3, 1e-2])
def test_tokens_whose_gradients_cancel(gap, dtype, length):
    layer = nn.Linear(64, 64, bias=False, dtype=dtype)
    for _ in range(3):
        a, g = 1e3 * torch.randn(2, 64, dtype=dtype)
        inputs = torch.stack([a, a * (1 + gap * torch.randn_like(a)), a])[None]
        assert length(layer, inputs, torch.stack([0.3 * g, -g, 0.7 * g])[None]) <= 1 + 1e-4


def test_repeated_tokens_whose_gradients_cancel(length):
    g = 1e6 * torch.randn(8)
    targets = torch.stack([0.3 * g, torch.randn(8) / 100, -g, 0.7 * g])[None]
    assert length(nn.Embedding(5, 8), torch.tensor([[3, 1, 3, 3]]), targets) == pytest.approx(1, abs=1e-6)


@pytest.mark.parametrize("path", PATHS)
@pytest.mark.parametrize("tokens", [1, 2, 40])
@pytest.mark.parametrize(
    ("a", "g"), [(1e-23, 1e18), (1e18, 1e-23), (3e-12, 3e-12), (1e-30, 1e30), (0, 1e37), (1e15, 1e15)]
)
def test_squares_that_underflow_or_overflow(a, g, tokens, path, length):
    inputs, targets = a * torch.randn(1, tokens, 32), g * torch.randn(1, tokens, 32)
    assert length(nn.Linear(32, 32, bias=False), inputs, targets, path) <= 1 + 1e-5


@pytest.mark.parametrize("path", PATHS)
def test_millions_of_equal_entries(path, length):
    layer, inputs = nn.Linear(3_000_000, 1, bias=False), torch.full((1, 3_000_000), 0.1)
    assert length(layer, inputs, torch.ones(1, 1), path) == pytest.approx(1, abs=1e-5)


def image():
    return torch.randn(1, 1, 16, 16), torch.tensor([1])


@pytest.mark.parametrize("name", ["mlp", "cnn", "resnet20"])
def test_bfloat16_changes_the_direction_a_little_and_the_length_not_at_all(name, clip):
    model, row = ARCHITECTURES[name]((1, 16, 16), 3), image()
    gradients = Gradients(model, speed=Speed(precision="bfloat16"))
    rounded, _ = clip(gradients, *row, torch.reciprocal)
    exact, _ = clip(Gradients(model), *row, torch.reciprocal)
    assert gradients.plan.fast
    assert rounded.dtype == torch.float32
    assert rounded.double().norm() == pytest.approx(1, abs=1e-5)
    assert 1e-4 < (rounded - exact).norm() < 0.3


@pytest.mark.parametrize("path", PATHS)
@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
def test_half_precision_models_are_summed_in_float32(dtype, path, length):
    model, (inputs, targets) = ARCHITECTURES["tanh-cnn"]((1, 16, 16), 3).to(dtype), image()
    assert length(model, inputs.to(dtype), targets, path, loss=None) == pytest.approx(1, abs=1e-5)


def test_float64_models_are_summed_in_float64(matches_loop):
    model, (inputs, targets) = ARCHITECTURES["cnn"]((1, 16, 16), 3).double(), image()
    assert matches_loop(model, inputs.double(), targets, tolerance=1e-10).fast


def test_lowered_matmul_precision_is_kept_out_of_the_sum(length):
    torch.set_float32_matmul_precision("medium")
    try:
        # Rounding to bfloat16 takes all of these up by 0.3%.
        inputs, targets = torch.full((64, 512), 1.005), torch.ones(64, 512)
        assert length(nn.Linear(512, 512), inputs, targets) == pytest.approx(64, rel=1e-5)
        assert torch.get_float32_matmul_precision() == "medium"
    finally:
        torch.set_float32_matmul_precision("highest")
