"""The written-out backpropagation is right, and is used only where nothing has been added to the model."""

import math

import pytest
import torch
from torch import nn
from torch.nn.utils import prune

from trainables.gradients import Gradients, fast


def stack():
    return nn.Sequential(
        nn.Flatten(), nn.Linear(6, 6), nn.ReLU(), nn.Linear(6, 6), nn.Tanh(), nn.Linear(6, 3)
    )


def batch():
    return torch.randn(9, 6), torch.arange(9) % 3


PLAIN = {
    "as built": lambda net: None,
    "tied": lambda net: setattr(net[3], "weight", net[1].weight),
    "repeated": lambda net: net.insert(3, net[1]),
    "frozen": lambda net: (net[1].weight.requires_grad_(False), net[3].bias.requires_grad_(False)),
    "no bias": lambda net: setattr(net[3], "bias", None),
    "activations at both ends": lambda net: net.insert(1, nn.Tanh()).append(nn.Tanh()),
}


@pytest.mark.parametrize("change", PLAIN.values(), ids=PLAIN)
def test_plain_stacks_need_no_tape(change, matches_loop, monkeypatch):
    monkeypatch.delattr(fast, "Tape")
    net, (inputs, targets) = stack(), batch()
    change(net)
    inputs[1, 2], targets[4] = math.nan, -100
    assert matches_loop(net, inputs.view(9, 2, 3), targets).fast


ADDED = {
    "hook on a layer": lambda net: net[2].register_forward_hook(lambda _, x, y: 2 * y),
    "hook on the model": lambda net: net.register_forward_pre_hook(lambda _, x: 2 * x[0]),
    "replaced forward": lambda net: setattr(net[2], "forward", torch.sin),
    "pruning": lambda net: prune.l1_unstructured(net[3], "weight", 0.5),
    "another activation": lambda net: net.insert(3, nn.GELU()),
}


@pytest.mark.parametrize("change", ADDED.values(), ids=ADDED)
def test_anything_added_is_honoured_without_the_guard_s_help(change, matches_loop):
    net = stack()
    change(net)
    assert matches_loop(net, *batch()).fast


def test_a_global_hook_added_in_mid_run_is_honoured(clip, loop):
    net, rows = stack(), batch()
    gradients = Gradients(net)
    clip(gradients, *rows)
    with nn.modules.module.register_module_forward_hook(lambda _, x, y: 1.5 * y):
        torch.testing.assert_close(clip(gradients, *rows)[0], loop(net, *rows)[0].float())
