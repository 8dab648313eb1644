import subprocess
import sys
from pathlib import Path

import pytest
from pydantic import ValidationError

from trainables.config.dataset import DATASETS, DatasetSpec
from trainables.config.model import FeatureSpec, ModelSpec
from trainables.config.task import Task
from trainables.datasets.builtin import BUILTINS

TABLE = {"path": "rows.csv", "label": "outcome"}


@pytest.mark.parametrize(
    ("record", "written", "meant"),
    [
        (DatasetSpec, "FashionMNIST", {"name": "fashion-mnist"}),
        (DatasetSpec, "CIFAR-10", {"name": "cifar10"}),
        (DatasetSpec, "data/rows.npz", {"path": "data/rows.npz"}),
        (DatasetSpec, "rows.py:load", {"factory": "rows.py:load"}),
        (
            DatasetSpec,
            {"path": "a.csv", "label": 2024, "ignore": "id"},
            {"path": "a.csv", "label": "2024", "ignore": ["id"]},
        ),
        (DatasetSpec, {"path": "a", "image_size": 32}, {"path": "a", "image_size": [32, 32]}),
        (
            DatasetSpec,
            {"path": "a", "decimal": ",", "delimiter": "tab"},
            {"path": "a", "delimiter": "\t", "decimal": "comma"},
        ),
        (ModelSpec, "Tanh_CNN", {"name": "tanh-cnn"}),
        (ModelSpec, "net.py:build", {"factory": "net.py:build"}),
        (FeatureSpec, "timm/resnet18.a1_in1k", {"name": "timm", "backbone": "resnet18.a1_in1k"}),
    ],
)
def test_shorthands(record, written, meant):
    assert record.model_validate(written).model_dump(mode="json", exclude_defaults=True) == meant


@pytest.mark.parametrize(
    ("written", "meant"),
    [(0.2, 0.2), ("0.2", 0.2), ("20%", 0.2), ("500", 500), (500.0, 500), ("Test", "test")],
)
def test_validation_is_a_fraction_a_count_or_the_test_rows(written, meant):
    validation = Task(dataset="digits", validation=written).validation
    assert (validation, type(validation)) == (meant, type(meant))


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"dataset": "fashon-mnist"}, "Did you mean fashion-mnist"),
        ({"dataset": {"name": "digits", "path": "a.csv"}}, "exactly one of name, path and factory"),
        ({"dataset": {"name": "digits", "label": "y"}}, "label does not apply to the built-in digits"),
        ({"dataset": {**TABLE, "encoding": "klingon"}}, "not a text encoding"),
        ({"dataset": {**TABLE, "classes": ["a", "a"]}}, "each once"),
        ({"dataset": {**TABLE, "columns": {"a": {"range": [5, 1]}}}}, "low below high"),
        ({"dataset": {**TABLE, "columns": {"a": {"mean": 5}}}}, "go together"),
        ({"dataset": {**TABLE, "columns": {"a": {"type": "category", "fill": 0}}}}, "fill does not apply"),
        ({"dataset": {**TABLE, "validation_path": "v.csv"}, "validation": 0.2}, "Keep one"),
        ({"dataset": {**TABLE, "test_size": 0}, "validation": "test"}, "needs test rows"),
        ({"validation": 0}, "there must be some"),
        ({"validation": 1}, "neither a fraction"),
        ({"validation": 2.5}, "neither a fraction"),
        ({"validation": True}, "neither a fraction"),
        ({"model": "net.py"}, "file.py:function"),
        ({"features": "timm"}, "need a backbone"),
        ({"metric": "hinge"}, "Choose from"),
    ],
)
def test_mistakes_are_explained(fields, message):
    with pytest.raises(ValidationError, match=message):
        Task.model_validate({"dataset": "digits", **fields})


def test_a_task_survives_being_stored():
    columns = {
        "age": {"range": [0, 120]},
        "sex": ["f", "m"],
        "seen": {"format": "%d/%m/%y"},
        "zip": "category",
    }
    task = Task(
        dataset={**TABLE, "columns": columns, "test_size": 0, "missing": -999},
        model={"factory": "net.py:build", "args": {"widths": [8, 4]}, "fix_batchnorm": True},
        features={"name": "timm/resnet18.a1_in1k", "image_size": 64},
        validation=300,
        metric="AUC",
    )
    assert Task.model_validate(task.model_dump(mode="json", exclude_defaults=True)) == task


def test_resolved_makes_paths_absolute_and_keeps_the_subclass(monkeypatch):
    class Run(Task):
        epochs: int

    monkeypatch.setenv("HOME", "/home/me")
    run = Run(dataset={"path": "../my rows é.csv", "test_path": "~/t.csv"}, model="net.py:build", epochs=3)
    resolved = run.resolved(Path("/a/b"))
    assert resolved.epochs == 3
    assert resolved.dataset.path == Path("/a/my rows é.csv")
    assert resolved.dataset.test_path == Path("/home/me/t.csv")
    assert (resolved.model.factory, resolved.model.title) == ("/a/b/net.py:build", "net.py:build")
    assert resolved.dataset.title == "my rows é.csv"
    assert type(resolved.only_task()) is Task
    assert Task(dataset={"factory": "lab.data:load"}).resolved(Path("/a")).dataset.factory == "lab.data:load"


def test_every_name_has_a_dataset():
    assert set(DATASETS) == set(BUILTINS)


def test_it_imports_no_heavy_library():
    code = (
        "import sys, trainables.config.task; print(sorted({'torch', 'pandas', 'numpy'} & set(sys.modules)))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"
