import pytest
import torch
from sklearn.datasets import load_digits

from trainables.config.run import RunConfig
from trainables.errors import UserError
from trainables.models.architectures import ARCHITECTURES
from trainables.training.trainer import PrivateTrainer


@pytest.mark.parametrize("shape", [(1, 8, 8), (3, 16, 21), (1, 28, 28), (3, 32, 32), (5, 15, 40)])
@pytest.mark.parametrize("name", ARCHITECTURES)
def test_every_model_is_sized_from_the_data(name, shape):
    assert ARCHITECTURES[name](shape, 7)(torch.zeros(2, *shape)).shape == (2, 7)


@pytest.mark.parametrize(("name", "published"), [("cnn", 33_194), ("tanh-cnn", 26_010)])
def test_parameter_counts(name, published):
    assert sum(p.numel() for p in ARCHITECTURES[name]((1, 28, 28), 10).parameters()) == published


def test_resnet20_has_twenty_layers_besides_its_shortcuts():
    weights = ARCHITECTURES["resnet20"]((3, 32, 32), 10).named_parameters()
    assert sum(p.dim() > 1 and "shortcut" not in name for name, p in weights) == 20


def test_linear_starts_from_zero():
    assert not ARCHITECTURES["linear"]((2, 3), 4)(torch.ones(1, 2, 3)).any()


@pytest.mark.parametrize("name", ["cnn", "tanh-cnn", "resnet20"])
@pytest.mark.parametrize(
    ("shape", "fix"), [((64,), "Use model linear or mlp"), ((32, 32, 2), "channels first")]
)
def test_image_models_explain_rows_that_are_not_images(name, shape, fix):
    with pytest.raises(UserError, match=fix):
        ARCHITECTURES[name](shape, 10)


@pytest.mark.parametrize("width", [0, 2.5, "wide", True])
def test_a_bad_width_is_explained(width):
    with pytest.raises(UserError, match="width must be a whole number"):
        ARCHITECTURES["mlp"]((4,), 2, width=width)


@pytest.mark.long
def test_the_cnn_learns_privately_in_a_few_epochs():
    torch.manual_seed(0)
    digits = load_digits()
    inputs, targets = torch.tensor(digits.images[:, None] / 8 - 1).float(), torch.tensor(digits.target)
    model = ARCHITECTURES["cnn"]((1, 8, 8), 10)
    config = RunConfig(method="dpsgd", sigma=1, batch_size=128, lr=0.3, momentum=0.9)
    trainer = PrivateTrainer(model, config, n=1500, seed=0)
    for _ in range(8):
        trainer.epoch((inputs[:1500], targets[:1500]))
    assert (model(inputs[1500:]).argmax(1) == targets[1500:]).float().mean() > 0.5
