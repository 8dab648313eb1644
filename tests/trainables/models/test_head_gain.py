"""A new head gets a gain that suits what it reads, and the model starts as the same function."""

import pytest
import torch
from torch import nn

from trainables.basics import hub
from trainables.basics.packing import Packing
from trainables.models.head_gain import set_gain
from trainables.models.pretrained import fine_tuned

ROWS = torch.eye(4)


@pytest.mark.parametrize(("length", "gain"), [(1.1, 16), (15, 1), (1e-6, 256), (1e6, 0.25)])
def test_the_gain_makes_up_for_a_short_input(length, gain):
    network = nn.Sequential(nn.Linear(4, 2))
    before = network(ROWS)
    assert set_gain(network, {"0.weight"}, 16, lambda: network(ROWS * length)) == ("0", gain)
    assert torch.equal(network(ROWS) * gain, before)


@pytest.mark.parametrize(
    ("last", "new", "rows"),
    [(nn.Identity(), set(), ROWS), (nn.Sigmoid(), {"0.weight"}, ROWS), (nn.Identity(), {"0.weight"}, None)],
    ids=["pretrained", "not at the end", "refuses the rows"],
)
def test_any_other_head_is_left_alone(last, new, rows):
    network = nn.Sequential(nn.Linear(4, 2), last)
    before = network(ROWS)
    assert set_gain(network, new, 16, lambda: network(rows)) == (None, 1)
    assert torch.equal(network(ROWS), before)


@pytest.mark.parametrize("lora", [None, 2])
@pytest.mark.parametrize("kind", ["bert", "gpt2"])
def test_a_text_model_starts_as_the_librarys_own(kind, lora, tiny):
    name, ids = str(tiny(kind)), torch.tensor([[2, 5, 7]])
    model = fine_tuned(name, (6,), 2, Packing.of_text(0), lora=lora).model
    plain, _ = hub.load("AutoModelForSequenceClassification", name, hub.config_of(name))
    assert model.gain > 1
    torch.testing.assert_close(model(ids), plain.eval()(input_ids=ids).logits)
