import shutil

import pytest

from search_spaces.sweep_file import SweepFile
from trainables.workers import bundle as shipping
from trainables.workers.bundle import Bundle
from tuner.cluster.packing import bundle_for


@pytest.fixture
def home(tmp_path, monkeypatch):
    monkeypatch.setenv("D2P2_CACHE", str(tmp_path / "cache"))
    names = [
        "model.py",
        "more.py",
        "lib/__init__.py",
        "lib/deep/x.py",
        "lib/big.bin",
        "other/y.py",
        "secret.txt",
    ]
    for name in (*names, "images/é cat/1.png", "images/dog/1.png", "words.txt"):
        (tmp_path / "home" / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / "home" / name).write_text(name)
    return tmp_path / "home"


def sweep_in(home):
    written = {"dataset": "images/", "model": "model.py:build", "files": "words.txt"}
    return SweepFile.model_validate(written).resolved(home)


def never():
    raise AssertionError("the archive was asked for")


def test_code_data_and_listed_files_travel_once_and_nothing_else_does(home):
    bundle = bundle_for(sweep_in(home))
    archive = bundle.archive()
    shutil.rmtree(home)
    there = sweep_in(home).relocated(bundle.delivered(lambda: archive))
    folder = there.dataset.path.parent
    arrived = {path.read_text() for path in folder.rglob("*") if path.is_file()}
    code = {"model.py", "more.py", "lib/__init__.py", "lib/deep/x.py"}
    assert arrived == code | {"images/é cat/1.png", "images/dog/1.png", "words.txt"}
    assert there.model.factory == f"{folder}/model.py:build"
    assert sweep_in(home).relocated(bundle.delivered(never)) == there


def test_a_node_uses_the_files_in_place_only_if_they_are_the_same(home):
    bundle = bundle_for(sweep_in(home))
    archive = bundle.archive()
    assert sweep_in(home).relocated(bundle.delivered(never)) == sweep_in(home)
    (home / "words.txt").write_text("WORDS.txt")
    assert bundle.delivered(lambda: archive)(home / "words.txt").read_text() == "words.txt"


def test_what_is_too_large_or_absent_keeps_its_path(home, monkeypatch):
    monkeypatch.setattr(shipping, "MOST_BYTES", 20)
    bundle = Bundle.of([home / "model.py", home / "images", home / "absent", home / "more.py"])
    assert bundle.roots == (str(home / "model.py"), str(home / "more.py"))
    archive = bundle.archive()
    shutil.rmtree(home)
    assert bundle.delivered(lambda: archive)(home / "images") == home / "images"
