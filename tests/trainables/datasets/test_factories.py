"""Datasets and models from the user's own functions."""

import pytest
import torch
from torch import nn

from trainables.config.model import MODELS
from trainables.config.task import Task
from trainables.datasets import load
from trainables.errors import UserError
from trainables.models.architectures import ARCHITECTURES
from trainables.models.build import build_model, model_title

PRELUDE = """import numpy as np, torch
from torch import nn
from torch.utils.data import *
X, Y = torch.arange(200.0).view(100, 2), torch.arange(100) % 2
class Huge(Dataset):
    def __init__(self, noise=0): self.noise = noise
    def __len__(self): return 2_000_000
    def __getitem__(self, i): return np.full(100, i) + self.noise * np.random.rand(), 7 if i == 11 else i % 3
"""


@pytest.fixture
def factory(tmp_path):
    def factory(body, parameters=""):
        (tmp_path / "tuner.py").write_text(f"{PRELUDE}def make({parameters}):\n    return {body}\n")
        return f"{tmp_path / 'tuner.py'}:make"

    return factory


@pytest.mark.parametrize(
    "body",
    ["X, Y", "X.double().numpy(), Y.tolist()", "TensorDataset(X, Y)", "list(zip(X, Y))", "{'train': (X, Y)}"],
)
def test_forms_of_rows(factory, whole, body):
    data = load(Task(dataset=factory(body)))
    inputs, targets = whole(data.train)
    assert (inputs.dtype, targets.dtype, data.classes) == (torch.float32, torch.int64, ("0", "1"))
    assert inputs[:, 0].tolist() == (2 * data.train.positions).tolist()
    assert targets.tolist() == (data.train.positions % 2).tolist()


def test_own_sets_classes_and_arguments(factory):
    body = "dict(train=(X[n:], Y[n:]), validation=(X[:n], Y[:n]), classes=['even', 'odd'])"
    data = load(Task(dataset={"factory": factory(body, "n"), "args": {"n": 30}, "test_size": 0}))
    assert data.summary["rows"] == {"train": 70, "validation": 30, "test": 0}
    assert data.summary["classes"] == {"even": 15, "odd": 15}
    assert data.test is None


def test_a_dataset_is_read_only_as_needed_and_checked_as_it_is(factory, monkeypatch):
    data = load(Task(dataset=factory("Huge()"), validation=50))
    assert data.classes == ("0", "1", "2")
    reads, huge = [], type(data.train.source.rows.dataset)
    original = huge.__getitem__
    monkeypatch.setattr(huge, "__getitem__", lambda self, i: reads.append(i) or original(self, i))
    again = load(Task(dataset=factory("Huge()"), validation=50)).to("cpu")
    assert 50 <= len(reads) < 1000
    assert again.fingerprint == data.fingerprint
    with pytest.raises(UserError, match=r"Row 11 of the train set of tuner.py:make has the label 7"):
        data.train.take(torch.arange(20))


def test_augmentation_does_not_change_the_fingerprint(factory):
    task = Task(dataset=factory("Huge(noise=1)"), validation=50)
    assert load(task).fingerprint == load(task).fingerprint


def test_a_factory_that_shuffles_or_seeds_is_cut_off_from_the_runs_generator(factory):
    task = Task(dataset=factory("(X[torch.randperm(100)] + np.random.rand(), Y, torch.manual_seed(5))[:2]"))
    fingerprints = set()
    for seed in (1, 2):
        state = torch.manual_seed(seed).get_state()
        fingerprints.add(load(task).fingerprint)
        assert torch.equal(torch.get_rng_state(), state)
    assert len(fingerprints) == 1


OWN_DRAWS = """
class Own(Dataset):
    def __init__(self, chance): self.chance, self.rng = chance, np.random.default_rng(0)
    def __len__(self): return 100
    def __getitem__(self, i): return X[i] + (self.rng.random() < self.chance), Y[i]
"""


@pytest.mark.parametrize("body", ["Own(0.5)", "Own(0.03)", "dict(train=Own(0.5), val=(X, Y), test=(X, Y))"])
def test_a_dataset_with_a_generator_of_its_own_is_refused(factory, body):
    reference = factory(f"{body}\n{OWN_DRAWS}")
    with pytest.raises(UserError, match=r"Cannot use the train set .* global generator"):
        load(Task(dataset={"factory": reference, "min_count": 5}))
    assert "ε does not hold" in load(Task(dataset=reference)).caveats[-1]  # format 1


def test_a_generator_that_is_seeded_from_a_global_one_is_accepted(factory):
    code = OWN_DRAWS.replace("self.rng.random()", "np.random.default_rng(np.random.randint(2**62)).random()")
    assert len(load(Task(dataset={"factory": factory(f"Own(0.5)\n{code}"), "min_count": 1})).train) == 81


@pytest.mark.parametrize(
    ("body", "message"),
    [
        ("1 / 0", "failed at tuner.py, line 10: ZeroDivisionError"),
        ("(", "SyntaxError"),
        ("None", "returned no training rows"),
        ("TensorDataset(X, Y), TensorDataset(X, Y)", "Cannot tell which part"),
        ("DataLoader(TensorDataset(X, Y))", "pass its .dataset"),
        ("{'train': (X, Y), 'tset': (X, Y)}", "Did you mean test"),
        ("X, Y[:5]", "100 inputs but 5 targets"),
        ("X / X, Y", r"inputs\[0\] holds NaN"),
        ("{'train': (X, Y), 'val': (X[:, :1], Y)}", "differ in shape"),
        ("[(x, x) for x in X]", "must have one label"),
    ],
)
def test_mistakes_in_a_dataset_factory(factory, body, message):
    with pytest.raises(UserError, match=message):
        load(Task(dataset=factory(body)))


def test_a_factory_that_is_not_there(factory):
    with pytest.raises(UserError, match=r"no function called mak. Did you mean make"):
        load(Task(dataset=factory("X, Y")[:-1]))
    with pytest.raises(UserError, match="There is no file"):
        load(Task(dataset="nowhere.py:make"))


def test_every_name_builds_a_model_of_the_right_size():
    assert set(MODELS) == set(ARCHITECTURES)
    data = load(Task(dataset="digits"))
    for name in MODELS:
        assert build_model(Task(dataset="digits", model=name), data)(torch.zeros(2, 1, 8, 8)).shape == (2, 10)


@pytest.mark.parametrize(
    ("shape", "features", "title"),
    [
        ("5", None, "linear"),
        ("1, 8, 8", None, "linear"),
        ("3, 28, 28", None, "cnn"),
        ("1, 28, 28", "scattering", "scattering + linear"),
    ],
)
def test_the_default_model_suits_the_data(factory, shape, features, title):
    task = Task(dataset=factory(f"torch.rand(20, {shape}), Y[:20]"), features=features)
    assert model_title(task, load(task)) == title


def test_a_model_factory_gets_sizes_from_the_data_and_arguments_from_the_search(factory):
    reference = factory(
        "nn.Sequential(nn.Linear(input_shape[-1], width), nn.Linear(width, n_classes))",
        "input_shape, n_classes, width",
    )
    task = Task(dataset="digits", model={"factory": reference, "args": {"width": 4}})
    data = load(task)
    assert [tuple(layer.weight.shape) for layer in build_model(task, data)] == [(4, 8), (10, 4)]
    assert build_model(task, data, {"width": 6})[0].out_features == 6
    with pytest.raises(UserError, match=r"no argument called widht. Did you mean width"):
        build_model(task, data, {"widht": 6})
    with pytest.raises(UserError, match="needs the argument width"):
        build_model(Task(dataset="digits", model=reference), data)
    with pytest.raises(UserError, match=r"Return a torch.nn.Module"):
        build_model(Task(dataset="digits", model=factory("3")), data)


def test_batchnorm_is_swapped_only_on_request(factory):
    reference, data = (
        factory("nn.Sequential(nn.Conv2d(1, 4, 3), nn.BatchNorm2d(4))"),
        load(Task(dataset="digits")),
    )
    for fix, kind in ((False, nn.BatchNorm2d), (True, nn.GroupNorm)):
        task = Task(dataset="digits", model={"factory": reference, "fix_batchnorm": fix})
        assert isinstance(build_model(task, data)[1], kind)


def test_whole_number_inputs_need_a_model_of_ones_own(factory):
    task = Task(dataset=factory("X.long(), Y"))
    with pytest.raises(UserError, match="takes floating-point inputs"):
        build_model(task, load(task))
