"""A forward pass may leave nothing of a row in the model, however it writes."""

import copy
import math
from collections import deque

import numpy as np
import pytest
import torch
from torch import nn

from trainables import UserError, clipped_sum
from trainables.config.speed import Speed
from trainables.gradients import Gradients
from trainables.rows import TensorRows

RARE = 99.0


class Spy(nn.Module):
    """It acts on one rare row, which no check on made-up rows provokes."""

    def __init__(self, on_rare, on_others=lambda model, x: None):
        super().__init__()
        torch.manual_seed(0)
        self.dense = nn.Linear(4, 2)
        self.frozen = nn.Parameter(torch.zeros(4), requires_grad=False)
        self.register_buffer("note", torch.zeros(4))
        self.register_buffer("large", torch.zeros(2**17))
        self.register_buffer("missing", torch.full((4,), math.nan))
        self.register_buffer("unset", None)
        self.on_rare, self.on_others = on_rare, on_others

    def forward(self, x):
        (self.on_rare if x.max() > 50 else self.on_others)(self, x.detach()[0])
        return self.dense(x + self.note + self.carried())

    def carried(self):
        return 0


def batch(rare_at=2):
    inputs = torch.rand(6, 4, generator=torch.Generator().manual_seed(0))
    inputs[rare_at] = RARE
    return inputs, torch.tensor([0, 1] * 3)


def contents(model):
    return {name: value.numpy().tobytes() for name, value in model.state_dict().items()}


WRITES = {
    "buffer": lambda m, x: m.note.data.copy_(x),
    "frozen parameter": lambda m, x: m.frozen.data.copy_(x),
    "trainable parameter": lambda m, x: m.dense.weight.data[0].copy_(x),
    "numpy": lambda m, x: np.copyto(m.note.numpy(), x.numpy()),
    "detach": lambda m, x: m.frozen.detach().copy_(x),
    "rebound data": lambda m, x: setattr(m.frozen, "data", x.clone()),
    "rebound to another shape": lambda m, x: setattr(m.frozen, "data", x[:2].double()),
    "large buffer": lambda m, x: m.large.data[-4:].copy_(x),
    "sign of zero": lambda m, x: m.note.data.neg_(),
    "payload of NaN": lambda m, x: m.missing.data.view(torch.int32).add_(1),
    "new buffer": lambda m, x: m.register_buffer("late", x.clone()),
    "buffer that was None": lambda m, x: setattr(m, "unset", x.clone()),
    "new layer": lambda m, x: m.add_module("late", nn.Embedding.from_pretrained(x[None])),
    "deleted buffer": lambda m, x: m._buffers.pop("large", None),
}


@pytest.mark.parametrize("write", WRITES)
def test_a_write_is_refused_and_undone(write):
    model = Spy(WRITES[write])
    before = contents(model)
    with pytest.raises(UserError, match="changes its"):
        clipped_sum(model, *batch())
    assert contents(model) == before


def test_a_write_that_the_next_row_undoes_is_refused():
    model = Spy(WRITES["buffer"], lambda m, x: m.note.data.zero_())
    with pytest.raises(UserError, match="`note`"):
        clipped_sum(model, *batch())


def test_a_loss_may_not_keep_a_row_either():
    loss = Spy(WRITES["buffer"]).requires_grad_(False)
    loss.forward = lambda outputs, _: (outputs.abs().max() > 50 and loss.note.data.add_(1), outputs.sum())[1]
    model = nn.Linear(4, 2)
    nn.init.ones_(model.weight)
    with pytest.raises(UserError, match="`note`"):
        clipped_sum(model, *batch(), loss=loss)


CARRIERS = {
    "number": (0.0, lambda m, x: setattr(m, "kept", x[0].item()), lambda kept: kept),
    "tensor": (torch.zeros(4), lambda m, x: m.kept.copy_(x), lambda kept: kept.clone()),
    "array": (np.zeros(1), lambda m, x: m.kept.fill(x[0].item()), lambda kept: float(kept[0])),
    "list": ([], lambda m, x: m.kept.append(x), sum),
    "deque": (deque(maxlen=2), lambda m, x: m.kept.append(x), sum),
    "set": (set(), lambda m, x: m.kept.add(x[0].item()), sum),
    "nested": ({"rows": ([],)}, lambda m, x: m.kept["rows"][0].append(x), lambda kept: sum(kept["rows"][0])),
}


@pytest.mark.parametrize("carrier", CARRIERS)
def test_a_plain_attribute_carries_nothing_to_the_next_row(carrier):
    empty, write, read = CARRIERS[carrier]
    model = Spy(write)
    model.kept, model.carried = copy.deepcopy(empty), lambda: read(model.kept)
    inputs, targets = batch()
    whole, start = (clipped_sum(model, inputs[:end], targets[:end])["dense.weight"] for end in (6, 3))
    torch.testing.assert_close(whole - start, clipped_sum(model.dense, inputs[3:], targets[3:])["weight"])
    assert not torch.as_tensor(read(model.kept)).any()


LARGE = {
    "tensor": (lambda: torch.zeros(70_000), lambda kept: kept),
    "tensor's data": (lambda: torch.zeros(70_000), lambda kept: kept.data),
    "array": (lambda: np.zeros(70_000), lambda kept: kept),
    "list": (lambda: [0] * 70_000, lambda kept: kept),
    "tensor in a long list": (lambda: [torch.zeros(1) for _ in range(300)], lambda kept: kept[7]),
    "list in a long dict": (lambda: {key: [0] for key in range(300)}, lambda kept: kept[7]),
}


@pytest.mark.parametrize("kind", LARGE)
def test_an_attribute_too_large_to_put_back_after_each_row_may_not_change(kind):
    make, part = LARGE[kind]
    model = Spy(lambda m, x: part(m.kept).__setitem__(0, 1))
    model.kept = make()
    inputs, targets = batch()
    clipped_sum(model, inputs[3:], targets[3:])
    with pytest.raises(UserError, match="changes its `kept`"):
        clipped_sum(model, inputs, targets)
    assert part(model.kept)[0] == 0


def test_a_write_to_a_large_attribute_that_a_later_row_undoes_is_refused():
    model = Spy(lambda m, x: m.kept.add_(1), lambda m, x: m.kept[0] and m.kept.zero_())
    model.kept = torch.zeros(70_000)
    with pytest.raises(UserError, match="`kept`"):
        clipped_sum(model, *batch())


REGISTRATIONS = {
    "unsaved buffer": lambda m, x: m.register_buffer("note", m.note, persistent=False),
    "saved buffer": lambda m, x: m.register_buffer("unsaved", m.unsaved),
    "saving hook": lambda m, x: m.register_state_dict_post_hook(lambda m, state, *_: state.update(row=x)),
    "forward hook": lambda m, x: m.register_forward_pre_hook(lambda m, inputs: -inputs[0]),
    "gradient hook": lambda m, x: m.dense.weight.register_hook(torch.neg),
}


@pytest.mark.parametrize("registration", REGISTRATIONS)
def test_what_a_row_registers_reaches_neither_the_next_row_nor_the_saved_model(registration):
    model = Spy(REGISTRATIONS[registration])
    model.register_buffer("unsaved", torch.zeros(1), persistent=False)
    before, (inputs, targets) = contents(model), batch()
    later = clipped_sum(model, inputs[3:], targets[3:])["dense.weight"]
    whole, start = (clipped_sum(model, inputs[:end], targets[:end])["dense.weight"] for end in (6, 3))
    torch.testing.assert_close(whole - start, later)
    assert contents(model) == before


def test_extra_state_is_watched_wherever_it_is_kept():
    kept = {"row": [0.0]}

    class Extra(Spy):
        def get_extra_state(self):
            return kept

        def set_extra_state(self, state):
            kept.update(state)

    with pytest.raises(UserError, match="`_extra_state`"):
        clipped_sum(Extra(lambda m, x: kept.update(row=x.tolist())), *batch())
    assert kept == {"row": [0.0]}


@pytest.mark.parametrize("when", ["before", "after"])
def test_a_hook_may_not_add_a_row_on_saving(when):
    kept = torch.zeros(4)
    model = Spy(lambda m, x: kept.copy_(x))
    if when == "before":
        model.register_state_dict_pre_hook(lambda m, *_: m.frozen.data.copy_(kept))
    else:
        model.register_state_dict_post_hook(lambda m, state, *_: state.update(row=kept.clone()))
    with pytest.raises(UserError, match="changes its"):
        clipped_sum(model, *batch())
    assert not model.frozen.any()


@pytest.mark.parametrize("gradients", ["fast", "reference"])
def test_unusual_constants_are_no_change(gradients):
    model = nn.Linear(4, 2)
    inputs, targets = batch()
    expected = Gradients(model).plain(TensorRows(inputs, targets), torch.arange(6))[0]
    constants = {
        "nan": torch.tensor(math.nan),
        "sparse": torch.eye(3).to_sparse(),
        "complex": torch.ones(2, dtype=torch.complex128).conj(),
        "expanded": torch.ones(1).expand(2**15),
        "odd": torch.ones(2**15 + 3, dtype=torch.bool)[1:],
        "transposed": torch.ones(200, 200, dtype=torch.bfloat16).T,
        "empty": torch.ones(0),
    }
    for name, value in constants.items():
        model.register_buffer(f"the_{name}", value)
    model.register_state_dict_post_hook(lambda m, state, *_: state.update(half=m.weight.half()))
    found = Gradients(model, speed=Speed(gradients=gradients)).plain(
        TensorRows(inputs, targets), torch.arange(6)
    )
    torch.testing.assert_close(found[0], expected)
