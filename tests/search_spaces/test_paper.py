"""The paper's presets, on stand-in images of each dataset's shape."""

import math

import numpy as np
import pytest

from search_spaces.paper import PAPER_PRESETS
from search_spaces.sources import open_sweep
from search_spaces.sweep_file import SweepFile
from trainables import UserError
from trainables.datasets import builtin
from trainables.models.architectures import cnn
from tuner.runners.prepare import prepare
from tuner.workflows.forecast import forecast

POINTS = {"methods": 5, "sigma": 4 * 7, "batch": 7 * 3, "p": 5, "table": 4 * 5, "rescaled": 2}


@pytest.fixture(autouse=True)
def stand_in_images(monkeypatch):
    def images(name, subset, *, train):
        rows, shape = 1200 if train else 47, (3, 32, 32) if name in ("svhn", "cifar10") else (1, 28, 28)
        pixels = np.random.default_rng(0).integers(256, size=(rows, *shape), dtype=np.uint8)
        return pixels, np.arange(rows) % len(builtin.BUILTINS[name].classes)

    monkeypatch.setattr(builtin, "_cached", images)


def prepared(name):
    document = open_sweep(name)
    return prepare(document.validate(SweepFile), document)


def test_there_is_a_preset_for_each_experiment_on_each_task():
    tasks = {
        (s.dataset.name, s.model.name) for s in (open_sweep(n).validate(SweepFile) for n in PAPER_PRESETS)
    }
    datasets = ("fashion-mnist", "svhn", "cifar10", "kmnist", "emnist", "mnist")
    assert tasks == {(name, "cnn") for name in datasets} | {("cifar10", "resnet20")}
    assert len(PAPER_PRESETS) == 5 * 7


@pytest.mark.parametrize("name", [*PAPER_PRESETS, "paper-rescaled"])
def test_a_preset_has_the_papers_settings(name):
    manifest = prepared(name).manifest
    assert manifest.trials == 4 * POINTS[name.split("-")[1]]
    for point in manifest.space.grid():
        recipe = manifest.recipe(point, manifest.sweep.epochs)
        assert (recipe.epochs, recipe.gamma, recipe.momentum, recipe.validation) == (40, 0.01, 0, "test")
        scale = math.sqrt(round(0.7 * manifest.facts.d)) if name == "paper-rescaled" else 1
        assert recipe.lr == pytest.approx(0.01 * scale, rel=1e-4)
        assert recipe.projection_scale == "paper" or recipe.method in ("sgd", "dpsgd", "d2p")


@pytest.mark.parametrize(
    "name",
    [
        "paper-methods",
        pytest.param("paper-sigma-svhn", marks=pytest.mark.long),
        pytest.param("paper-batch-mnist", marks=pytest.mark.long),
        pytest.param("paper-p-emnist", marks=pytest.mark.long),
        pytest.param("paper-table", marks=pytest.mark.long),
        "paper-tuned",
    ],
)
def test_a_preset_passes_plan(name):
    plan = forecast(prepared(name))
    assert plan["trials"] >= 20
    assert 0 < plan["reachable_epsilon"][0] <= plan["reachable_epsilon"][1]


def test_the_cnn_can_start_from_torchs_own_weights():
    layers = cnn((1, 28, 28), 10, init="torch")
    assert layers[3].weight.abs().max() <= 1 / math.sqrt(16 * 9) < cnn((1, 28, 28), 10)[3].weight.abs().max()
    with pytest.raises(UserError, match="centred or torch"):
        cnn((1, 28, 28), 10, init="xavier")
