import pytest

from trainables import datasets
from trainables.config.task import Task
from trainables.models.build import build_model
from tuner.reports.model_folder import FILES, write_model


@pytest.fixture(scope="module")
def trained():
    task = Task(dataset="digits")
    data = datasets.load(task)
    return build_model(task, data), task, data


@pytest.mark.parametrize("exists", [False, True])
def test_no_weights_are_left_when_the_statement_cannot_be_written(trained, tmp_path, exists):
    folder = tmp_path if exists else tmp_path / "model"
    with pytest.raises(ValueError, match="JSON"):
        write_model(folder, *trained, {}, {"epsilon": float("nan")}, "")
    assert list(tmp_path.iterdir()) == []


def test_a_folder_that_exists_keeps_its_permissions_and_its_files(trained, tmp_path):
    tmp_path.chmod(0o750)
    (tmp_path / "notes.txt").write_text("mine")
    write_model(tmp_path, *trained, {}, {"epsilon": 1}, "ε = 1")
    assert {path.name for path in tmp_path.iterdir()} == {*FILES, "notes.txt"}
    assert tmp_path.stat().st_mode & 0o777 == 0o750
