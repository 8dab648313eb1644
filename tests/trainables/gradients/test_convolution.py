"""Convolutions of every geometry, with the C kernel and without it."""

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import nn

from trainables.gradients import compiled, compiler

pytestmark = pytest.mark.filterwarnings("ignore:Using padding='same'")


@st.composite
def convolutions(draw):
    dims, groups = draw(st.integers(1, 2)), draw(st.sampled_from([1, 1, 1, 2]))

    def sizes(low, high):
        return tuple(draw(st.integers(low, high)) for _ in range(dims))

    kernel, dilation = sizes(1, 4), sizes(1, 2)
    padding = draw(st.sampled_from([sizes(0, 2), "same", "valid"]))
    layer = (nn.Conv1d, nn.Conv2d)[dims - 1](
        groups * draw(st.sampled_from([1, 3, 5, 24])),
        groups * draw(st.sampled_from([1, 7, 16, 35, 48])),
        kernel,
        stride=1 if padding == "same" else sizes(1, 3),
        padding=padding,
        dilation=dilation,
        groups=groups,
        bias=draw(st.booleans()),
        padding_mode=draw(st.sampled_from(["zeros", "zeros", "reflect", "circular", "replicate"])),
    )
    sides = [d * (k - 1) + more for d, k, more in zip(dilation, kernel, sizes(3, 7), strict=True)]
    return layer, (layer.in_channels, *sides)


def energy(outputs, targets):
    return (outputs - targets).square().mean()


@pytest.mark.parametrize("with_kernel", [pytest.param(True, marks=pytest.mark.needs("cc")), False])
@settings(derandomize=True, database=None, deadline=None, max_examples=60)
@given(convolutions())
def test_any_geometry_matches_the_loop(matches_loop, with_kernel, convolution):
    layer, shape = convolution
    torch.manual_seed(0)
    layer.reset_parameters()
    with pytest.MonkeyPatch.context() as patch:
        if not with_kernel:
            patch.setattr(compiler, "library", lambda: None)
        assert matches_loop(layer, torch.randn(3, *shape), torch.randn(3), loss=energy).fast


@pytest.mark.parametrize("layer", [lambda: nn.Conv2d(24, 48, 3), lambda: nn.Conv1d(24, 48, 3)])
def test_few_output_pixels_take_the_ghost_norm(layer, matches_loop, monkeypatch):
    monkeypatch.delattr(compiled, "conv_rows")
    model = layer()
    inputs = torch.randn(5, 24, *[4] * len(model.kernel_size))
    assert matches_loop(model, inputs, torch.randn(5), loss=energy).fast


def assert_kernel_is_right():
    images, grads = torch.randn(5, 3, 6, 7), torch.randn(5, 37, 3, 7)
    window = compiled.Window((3, 3), (2, 1), (1, 1), (1, 1))
    weights, squares, biases = compiled.conv_rows(images.movedim(1, 3), grads.movedim(1, 3), window)
    rows = zip(images.split(1), grads.split(1), strict=True)
    expected = torch.stack([torch.nn.grad.conv2d_weight(x, (37, 3, 3, 3), g, (2, 1), 1) for x, g in rows])
    torch.testing.assert_close(weights.permute(0, 4, 3, 1, 2), expected)
    torch.testing.assert_close(squares, expected.square().sum((1, 2, 3, 4)))
    torch.testing.assert_close(biases, grads.sum((2, 3)))


@pytest.mark.needs("cc")
def test_the_kernel_on_several_threads():
    before = torch.get_num_threads()
    torch.set_num_threads(3)
    try:
        assert_kernel_is_right()
    finally:
        torch.set_num_threads(before)


@pytest.fixture
def unbuilt(tmp_path, monkeypatch):
    """An empty cache, and a `library` that looks again at every call."""
    monkeypatch.setenv("D2P2_CACHE", str(tmp_path))
    monkeypatch.setattr(compiler, "library", compiler.library.__wrapped__)
    return tmp_path


@pytest.mark.needs("cc")
def test_a_portable_build_is_right_and_is_made_once(unbuilt, monkeypatch):
    monkeypatch.setattr(compiler, "OPTIONAL_FLAGS", (("--no-such-flag",), ()))
    assert_kernel_is_right()
    assert len(list(unbuilt.rglob("*.so"))) == 1
    monkeypatch.delattr(compiler, "_build")
    assert_kernel_is_right()


@pytest.mark.needs("cc")
def test_a_cache_that_cannot_be_written_is_done_without(unbuilt):
    (unbuilt / "kernels").write_text("a file where the folder should be")
    assert compiler.library() is not None


@pytest.mark.parametrize("command", ["no-such-compiler", "false"])
def test_training_needs_no_compiler(command, unbuilt, monkeypatch, matches_loop):
    monkeypatch.setenv("CC", command)
    assert compiler.library() is None
    assert matches_loop(nn.Conv2d(2, 4, 3), torch.randn(3, 2, 6, 6), torch.randn(3), loss=energy).fast
