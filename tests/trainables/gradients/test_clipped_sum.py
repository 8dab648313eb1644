"""The clipped sum against a loop over single rows, and the bound that ε rests on."""

import math

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import nn
from torch.nn import functional as F

from trainables.config.speed import Speed
from trainables.errors import UserError
from trainables.gradients import Gradients, clipped_sum
from trainables.models.architectures import ARCHITECTURES
from trainables.rows import DatasetRows, TensorRows

PATHS = ["fast", "reference"]
repeatable = settings(derandomize=True, database=None, deadline=None, max_examples=40)


def mlp():
    return nn.Sequential(nn.Linear(5, 7), nn.Tanh(), nn.Linear(7, 3))


def batch(n=9, shape=(5,)):
    return torch.randn(n, *shape), torch.randint(3, (n,))


@st.composite
def networks(draw):
    """A random stack of image layers and then of dense ones, with the shape of its rows."""
    torch.manual_seed(draw(st.integers(0, 99)))
    shape = (draw(st.integers(1, 3)), draw(st.integers(3, 8)), draw(st.integers(3, 8)))
    layers, probe = [], torch.zeros(1, *shape)

    def add(*options):
        nonlocal probe
        layers.append(draw(st.sampled_from(options))())
        probe = layers[-1](probe)

    def width():
        return draw(st.sampled_from([2, 3, 8, 17, 40]))

    for _ in range(draw(st.integers(0, 4))):
        add(
            lambda: nn.Conv2d(
                probe.shape[1], width(), 3, draw(st.integers(1, 2)), 1, bias=draw(st.booleans())
            ),
            lambda: nn.Conv2d(probe.shape[1], probe.shape[1], 3, padding=1, groups=probe.shape[1]),
            lambda: nn.Linear(probe.shape[3], width()),
            lambda: nn.GroupNorm(1, probe.shape[1], eps=0.1),
            lambda: nn.LayerNorm(probe.shape[2:], eps=0.1),
            lambda: nn.PReLU(probe.shape[1]),
        )
        add(nn.Identity, nn.Tanh, lambda: nn.SiLU(inplace=True), lambda: nn.AvgPool2d(2, ceil_mode=True))
    layers += [
        nn.Flatten(),
        nn.Linear(probe.numel(), 4),
        *[nn.Linear(4, 4), nn.Tanh()] * draw(st.integers(0, 2)),
    ]
    for parameter in nn.Sequential(*layers).parameters():
        parameter.requires_grad_(draw(st.integers(0, 5)) < 5)
    return nn.Sequential(*layers, nn.Linear(4, 3)), shape


@repeatable
@given(networks(), st.integers(1, 7), st.sampled_from([None, 1, 3]))
def test_generated_networks_match_the_loop(matches_loop, network, n, microbatch):
    model, shape = network
    assert matches_loop(model, *batch(n, shape), microbatch=microbatch, tolerance=1e-4).fast


@repeatable
@given(
    networks(),
    st.integers(0, 5),
    st.sampled_from([0, 1e-30, 1e-6, 1, 1e4, 1e18, 1e30, math.inf, math.nan]),
    st.sampled_from([0, 1e-9, 0.01]),
)
def test_one_more_row_moves_the_sum_by_at_most_one(clip, network, n, size, gamma):
    model, shape = network
    gradients = Gradients(model, speed=Speed(microbatch=4))
    inputs, targets = batch(n + 1, shape)
    inputs[0] *= size
    with_row, _ = clip(gradients, inputs, targets, lambda norms: 1 / (norms + gamma))
    without, _ = clip(gradients, inputs[1:], targets[1:], lambda norms: 1 / (norms + gamma))
    assert (with_row - without).norm() <= 1 + 1e-5


@pytest.mark.parametrize("name", ARCHITECTURES)
def test_bundled_models_take_the_fast_path(name, matches_loop):
    assert matches_loop(ARCHITECTURES[name]((3, 16, 16), 3), *batch(4, (3, 16, 16)), tolerance=1e-4).fast


def test_large_dense_layers(matches_loop):
    model = nn.Sequential(nn.Linear(5000, 130), nn.Tanh(), nn.Linear(130, 3))
    assert matches_loop(model, *batch(30, (5000,))).fast


def test_reference_path(matches_loop):
    assert not matches_loop(mlp(), *batch(), gradients="reference", microbatch=4).fast


def test_clipped_sum_of_logistic_regression_has_its_closed_form():
    model, (inputs, targets) = nn.Linear(5, 3), batch()
    errors = (model(inputs).softmax(1) - F.one_hot(targets, 3)).detach()
    scaled = errors / (errors.norm(dim=1) * (inputs.square().sum(1) + 1).sqrt() + 0.5)[:, None]
    expected = {"weight": scaled.T @ inputs, "bias": scaled.sum(0)}
    torch.testing.assert_close(clipped_sum(model, inputs, targets, gamma=0.5), expected)


def test_plain_is_the_ordinary_gradient():
    model, (inputs, targets) = mlp(), batch()
    total, loss = Gradients(model).plain(TensorRows(inputs, targets), torch.tensor([7, 2, 3]))
    expected = F.cross_entropy(model(inputs[[7, 2, 3]]), targets[[7, 2, 3]], reduction="sum")
    expected.backward()
    torch.testing.assert_close(total, torch.cat([p.grad.flatten() for p in model.parameters()]))
    torch.testing.assert_close(loss, expected.detach())


def test_layout_counts_tied_weights_once_and_frozen_ones_never():
    model = nn.Sequential(nn.Linear(2, 2), nn.Linear(2, 2), nn.Linear(2, 3), nn.Linear(3, 3))
    model[1].weight = model[0].weight
    model[2].requires_grad_(False)
    gradients = Gradients(model)
    assert list(gradients.parameters) == ["0.weight", "0.bias", "1.bias", "3.weight", "3.bias"]
    assert (gradients.d, gradients.layer_sizes) == (20, (6, 2, 12))


def test_an_empty_batch_sums_to_zero_without_reading_a_row():
    total, loss = Gradients(mlp()).clipped(DatasetRows([]), torch.arange(0), torch.reciprocal)
    assert torch.equal(total, torch.zeros(66))
    assert torch.equal(loss, torch.tensor(0.0))


@pytest.mark.parametrize("path", PATHS)
@pytest.mark.parametrize("value", [math.nan, math.inf, -math.inf])
@pytest.mark.parametrize("name", ["mlp", "cnn", "resnet20"])
def test_a_row_that_is_not_finite_adds_nothing(name, value, path, clip, loop):
    model, (inputs, targets) = ARCHITECTURES[name]((1, 8, 8), 3, width=4), batch(4, (1, 8, 8))
    inputs[2, 0, 3, 3] = value
    total, loss = clip(Gradients(model, speed=Speed(gradients=path)), inputs, targets)
    expected, expected_loss, _ = loop(model, inputs[[0, 1, 3]], targets[[0, 1, 3]])
    assert (total - expected).norm() < 1e-4
    assert loss.item() == pytest.approx(expected_loss, rel=1e-4)


LOSSES = {
    "class weights": (nn.CrossEntropyLoss(torch.tensor([1.0, 5.0, 0.2])), "labels"),
    "class weights, unreduced": (
        nn.CrossEntropyLoss(torch.tensor([1.0, 5.0, 0.2]), reduction="none"),
        "labels",
    ),
    "ignored class": (nn.CrossEntropyLoss(ignore_index=1), "labels"),
    "smoothing": (nn.CrossEntropyLoss(label_smoothing=0.2), "labels"),
    "probabilities": (None, "vectors"),
    "mean square": (nn.MSELoss(), "vectors"),
    "unreduced square": (nn.MSELoss(reduction="none"), "vectors"),
    "binary": (nn.BCEWithLogitsLoss(), "vectors"),
    "mixing rows": (lambda out, target: (out.mean(0) - target.sum(0)).square().sum(), "vectors"),
    "infinite, with a finite gradient": (lambda out, y: F.cross_entropy(out, y) + 1 / y.sum(), "labels"),
}


@pytest.mark.parametrize("path", PATHS)
@pytest.mark.parametrize(("loss", "kind"), LOSSES.values(), ids=LOSSES)
def test_a_loss_is_that_of_the_row_alone(loss, kind, path, matches_loop):
    targets = torch.arange(9) % 3 if kind == "labels" else torch.rand(9, 3).softmax(1)
    assert matches_loop(mlp(), batch()[0], targets, loss=loss, gradients=path).fast == (path == "fast")


def test_a_penalty_in_the_loss_is_clipped_with_the_rest(matches_loop):
    model = mlp()
    assert matches_loop(
        model, *batch(), loss=lambda o, y: F.cross_entropy(o, y) + model[0].weight.norm()
    ).fast


def test_a_label_for_every_pixel(matches_loop):
    targets = torch.randint(3, (4, 5, 5))
    targets[0, :3] = -100
    assert matches_loop(nn.Conv2d(2, 3, 3, padding=1), torch.randn(4, 2, 5, 5), targets).fast


def test_several_outputs_need_a_loss_of_their_own(matches_loop):
    model, inputs = nn.GRU(5, 3, batch_first=True), torch.randn(4, 2, 5)
    targets = torch.randint(3, (4,))
    assert matches_loop(model, inputs, targets, loss=lambda out, y: F.cross_entropy(out[0][:, -1], y)).fast
    with pytest.raises(UserError, match="returns a tuple"):
        clipped_sum(model, inputs, targets)


@pytest.mark.parametrize("ambient", [torch.no_grad, torch.inference_mode, lambda: torch.autocast("cpu")])
def test_the_caller_s_modes_make_no_difference(ambient):
    model, rows = mlp(), batch()
    with ambient():
        found = clipped_sum(model, *rows)
    torch.testing.assert_close(found, clipped_sum(model, *rows), rtol=0, atol=0)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"model": "cnn"}, "must be a torch.nn.Module"),
        ({"model": nn.Linear(5, 3).requires_grad_(False)}, "no trainable parameters"),
        ({"model": nn.Sequential(nn.Linear(5, 3), nn.Linear(3, 3, device="meta"))}, "one device"),
        ({"model": nn.Linear(4, 3)}, r"inputs of shape \(1, 5\)"),
        ({"inputs": torch.zeros(9, 5, dtype=torch.float64)}, "torch.float64 inputs"),
        ({"targets": torch.zeros(8)}, "one target per row"),
        ({"targets": torch.full((9,), 3)}, "numbered from 0"),
        ({"gamma": -0.1}, "gamma must be"),
        ({"gamma": math.nan}, "gamma must be"),
    ],
)
def test_mistakes_are_explained(arguments, message):
    inputs, targets = batch()
    with pytest.raises(UserError, match=message):
        clipped_sum(**{"model": mlp(), "inputs": inputs, "targets": targets} | arguments)
