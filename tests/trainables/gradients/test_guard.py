"""The check at the start of a run, and the validation before it."""

import random

import numpy as np
import pytest
import torch
from torch import nn

from trainables.config.speed import Speed
from trainables.errors import UserError
from trainables.gradients import Gradients, fast, forms, replace_batchnorm


def model():
    return nn.Sequential(nn.Linear(5, 7), nn.Tanh(), nn.Linear(7, 3))


def batch():
    return torch.randn(6, 5), torch.randint(3, (6,))


def test_a_kernel_whose_norms_are_too_small_is_not_used(monkeypatch, matches_loop):
    squares = forms.Outer.squares
    monkeypatch.setattr(forms.Outer, "squares", lambda self: 0.97 * squares(self))
    assert not matches_loop(model(), *batch()).fast


def test_a_kernel_whose_sum_is_wrong_is_not_used(monkeypatch, matches_loop):
    add = forms.Stacked.add_to
    monkeypatch.setattr(forms.Stacked, "add_to", lambda self, total, scale: add(self, total, -scale))
    assert not matches_loop(model(), *batch()).fast


def test_dropout_does_not_blind_the_guard(monkeypatch, clip):
    monkeypatch.setattr(forms.Outer, "squares", lambda self: torch.zeros(len(self.g)))
    gradients = Gradients(model().insert(1, nn.Dropout()))
    clip(gradients, *batch())
    assert not gradients.plan.fast


def test_a_fast_path_that_fails_later_gives_way_to_the_loop(monkeypatch, clip, caplog):
    gradients, rows = Gradients(model()), batch()
    expected = clip(gradients, *rows)
    monkeypatch.delattr(fast, "combine")
    torch.testing.assert_close(clip(gradients, *rows), expected)
    assert not gradients.plan.fast
    assert "slower loop" in caplog.text


def test_the_guard_reads_no_real_values_and_runs_once(clip):
    seen = []
    net = model()
    net.register_forward_pre_hook(lambda _, inputs: seen.append(inputs[0].max().item()))
    gradients, rows = (
        Gradients(net, speed=Speed(gradients="reference")),
        (torch.full((2, 5), 9.0), batch()[1][:2]),
    )
    clip(gradients, *rows)
    assert seen[-2:] == [9, 9]
    assert max(seen[:-2]) <= 1
    seen.clear()
    clip(gradients, *rows)
    assert seen == [9, 9]


class MixesInTraining(nn.Module):
    def forward(self, x):
        return x - x.mean(0) if self.training else x


def test_a_change_of_mode_is_checked_again(clip):
    net = model().insert(1, MixesInTraining())
    gradients = Gradients(net.eval())
    clip(gradients, *batch())
    net.train()
    with pytest.raises(UserError, match=r"Layer 1 \(MixesInTraining\) mixes"):
        clip(gradients, *batch())


class Noisy(nn.Module):
    def forward(self, x):
        return x + torch.rand_like(x) + random.random() + np.random.rand()


@pytest.mark.parametrize("layer", [nn.Dropout, Noisy])
def test_the_guard_leaves_the_global_generators_alone(layer, clip):
    gradients, rows = Gradients(model().insert(1, layer())), batch()
    results = []
    for _ in ("with the guard", "without"):
        for seed in (torch.manual_seed, random.seed, np.random.seed):
            seed(5)
        results.append(
            (clip(gradients, *rows)[0].tolist(), torch.rand(()).item(), random.random(), np.random.rand())
        )
    assert results[0] == results[1]


def test_rules_registered_with_opacus_are_applied(monkeypatch):
    from opacus.validators import ModuleValidator

    monkeypatch.setitem(ModuleValidator.VALIDATORS, nn.Tanh, lambda layer: [ValueError("use ReLU")])
    with pytest.raises(UserError, match=r"Layer 1 \(Tanh\) .* use ReLU"):
        Gradients(model())
    assert Gradients(nn.LSTM(2, 2)).d == 48


def test_replace_batchnorm_keeps_the_parameters_and_the_sharing(matches_loop):
    shared = nn.BatchNorm2d(16)
    net = nn.Sequential(
        nn.Conv2d(1, 16, 3),
        nn.Sequential(shared, nn.Tanh(), shared),
        *(nn.Flatten(), nn.Linear(64, 7), nn.BatchNorm1d(7, affine=False), nn.Linear(7, 3)),
    )
    assert replace_batchnorm(net) is net
    assert net[1][0] is net[1][2]
    assert net[1][0].weight is shared.weight
    assert not list(net.buffers())
    inputs = torch.randn(4, 1, 4, 4)
    assert net(inputs).std(0).min() > 1e-3
    assert matches_loop(net, inputs, torch.randint(3, (4,))).fast


def test_replace_batchnorm_keeps_the_activation_inside_timm_s_layer():
    layer = nn.BatchNorm2d(4)
    layer.act = nn.ReLU()
    outputs = replace_batchnorm(layer)(torch.randn(2, 4, 3, 3))
    assert outputs.min() == 0 < outputs.max()


def test_a_model_that_opacus_has_wrapped_is_refused():
    from opacus import GradSampleModule

    with pytest.raises(UserError, match="without make_private"):
        Gradients(GradSampleModule(model()))


@pytest.mark.parametrize(
    "change", [lambda net: net[0].requires_grad_(False), lambda net: net.append(nn.PReLU())]
)
def test_parameters_may_not_change_in_mid_run(change, clip):
    net = model()
    gradients = Gradients(net)
    change(net)
    with pytest.raises(UserError, match="before making the trainer"):
        clip(gradients, *batch())
