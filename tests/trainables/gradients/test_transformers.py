"""Padded batches of transformers take the fast path, and give the sum of a loop over whole single rows."""

import pytest
import torch
from torch import nn
from torch.nn import functional as F

from tests.pretrained import padded
from trainables import PrivateTrainer, RunConfig, UserError, clipped_sum
from trainables.basics import hub
from trainables.gradients import Gradients
from trainables.models.pretrained import fine_tuned
from trainables.rows import batch_of

LENGTHS = [3, 40, 9, 17, 8, 39, 3]


def next_token_loss(logits, labels):
    return F.cross_entropy(logits[:, :-1].flatten(0, 1), labels[:, 1:].flatten())


def check(model, inputs, targets, loss=None):
    """Against a loop that shares no code with ours. Returns the plan."""
    for parameter in model.parameters():
        if parameter.requires_grad and not parameter.any():
            nn.init.normal_(parameter, std=0.02)
    trained = [parameter for parameter in model.parameters() if parameter.requires_grad]
    expected = 0
    for row in range(len(targets)):
        at = slice(row, row + 1)
        outputs = (
            model(inputs[at]) if torch.is_tensor(inputs) else model(**{k: v[at] for k, v in inputs.items()})
        )
        value = (loss or F.cross_entropy)(getattr(outputs, "logits", outputs), targets[at])
        flat = torch.cat([g.flatten() for g in torch.autograd.grad(value, trained, materialize_grads=True)])
        expected = expected + flat / (flat.norm() + 0.01)
    gradients = Gradients(model, loss=loss)
    total, _ = gradients.clipped(
        batch_of(inputs, targets), torch.arange(len(targets)), lambda n: 1 / (n + 0.01)
    )
    assert (total - expected).norm() < 1e-3 * expected.norm()
    return gradients.plan


def with_lora(model):
    peft = hub.library("peft")
    return peft.get_peft_model(model, peft.LoraConfig(r=2, fan_in_fan_out=model.config.model_type == "gpt2"))


def real(name, need):
    return pytest.param(name, marks=pytest.mark.needs(need))


def loaded(name, tiny, auto_class):
    torch.manual_seed(0)
    name = name if "/" in name else str(tiny(name))
    return hub.load(auto_class, name, hub.config_of(name))[0].eval()


@pytest.mark.parametrize("adapt", [lambda model: model, with_lora], ids=["in full", "LoRA"])
@pytest.mark.parametrize("name", ["bert", real("sentence-transformers/all-MiniLM-L6-v2", "minilm")])
def test_a_classifier(name, adapt, tiny):
    model = adapt(loaded(name, tiny, "AutoModelForSequenceClassification"))
    plan = check(model, padded(LENGTHS, 40), torch.arange(7) % 2)
    assert (plan.fast, plan.cuts) == (True, True)


@pytest.mark.parametrize(
    ("name", "adapt"),
    [
        ("gpt2", lambda model: model),
        ("gpt2", with_lora),
        pytest.param("distilbert/distilgpt2", with_lora, marks=pytest.mark.needs("distilgpt2")),
    ],
)
def test_a_language_model_with_tied_embeddings(name, adapt, tiny):
    model, inputs = loaded(name, tiny, "AutoModelForCausalLM"), padded(LENGTHS, 40)
    assert model.lm_head.weight is model.transformer.wte.weight
    labels = inputs["input_ids"].masked_fill(inputs["attention_mask"] == 0, -100)
    plan = check(adapt(model), inputs, labels, next_token_loss)
    assert (plan.fast, plan.cuts) == (True, True)


@pytest.mark.parametrize("lora", [None, 2])
@pytest.mark.parametrize("name", ["vit", "resnet"])
def test_an_image_classifier(name, lora, tiny):
    torch.manual_seed(0)
    model = fine_tuned(str(tiny(name)), (1, 8, 8), 3, None, lora=lora)
    assert check(model, torch.rand(5, 1, 8, 8), torch.arange(5) % 3).fast


class Bag(nn.Module):
    def __init__(self, heeds_mask):
        super().__init__()
        self.words, self.heeds_mask = nn.Embedding(900, 2), heeds_mask

    def forward(self, input_ids, attention_mask):
        note_width(input_ids.shape[1])
        return (self.words(input_ids) * (attention_mask[..., None] if self.heeds_mask else 1)).sum(1)


WIDTHS = []


def note_width(width):
    WIDTHS.append(width)


def test_padding_is_kept_for_a_model_that_it_changes():
    assert not check(Bag(heeds_mask=False), padded(LENGTHS, 40), torch.arange(7) % 2).cuts


def test_a_rows_length_depends_on_that_row_alone():
    gradients = Gradients(Bag(heeds_mask=True))

    def widths(lengths, width):
        rows = batch_of(padded(lengths, width), torch.zeros(len(lengths)).long())
        WIDTHS.clear()
        gradients.plain(rows, torch.arange(len(lengths)))
        return list(WIDTHS)

    widths([5], 64)  # the model's check
    assert widths([5], 64) == [8]
    assert widths([5, 50, 20, 6], 60) == [8, 24, 60]


def test_a_step_takes_a_dict_and_a_tuple():
    class Two(nn.Linear):
        def forward(self, left, right):
            return {"logits": super().forward(torch.cat([left, right.float()], 1))}

    torch.manual_seed(0)
    model, left, right, targets = Two(5, 2), torch.randn(6, 3), torch.randint(9, (6, 2)), torch.arange(6) % 2
    plain = nn.Linear(5, 2)
    plain.load_state_dict(model.state_dict())
    expected = clipped_sum(plain, torch.cat([left, right], 1), targets)
    for inputs in ({"right": right, "left": left}, (left, right)):
        torch.testing.assert_close(clipped_sum(model, inputs, targets), expected)
    config = RunConfig(method="dpsgd", sigma=1, batch_size=6)
    for each, inputs in ((model, {"left": left, "right": right}), (plain, torch.cat([left, right], 1))):
        PrivateTrainer(each, config, n=600, seed=0).step(inputs, targets)
    torch.testing.assert_close(model.weight, plain.weight)
    with pytest.raises(UserError, match="'right' is not a tensor with a row for each"):
        clipped_sum(model, {"left": left, "right": right[:2]}, targets)


@pytest.mark.parametrize("bias", [True, False])
def test_a_large_frozen_layer_between_trained_ones(bias, matches_loop):
    frozen = nn.Linear(384, 512, bias=bias).requires_grad_(False)
    model = nn.Sequential(nn.Linear(4, 384), frozen, nn.Tanh(), nn.Flatten(), nn.Linear(512 * 32, 3))
    assert matches_loop(model, torch.randn(6, 32, 4), torch.arange(6) % 3).fast
