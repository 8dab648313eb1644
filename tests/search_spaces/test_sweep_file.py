import json
from pathlib import Path

import pytest

from search_spaces.entries import Choice, Range
from search_spaces.sources import PRESETS, open_sweep
from search_spaces.sweep_file import SweepFile
from trainables import UserError

CLEAN = """\
name: café
dataset: fashion-mnist
delta: 0.00001
epsilon: [0.5, 8]
space:
  method: [dpsgd, d2p2]
  batch_size: {low: 256, high: 8192, log: true}
  gamma: 0.001
"""
AS_JSON = {
    "name": "café",
    "dataset": "fashion-mnist",
    "delta": 1e-5,
    "epsilon": [0.5, 8],
    "space": {"method": ["dpsgd", "d2p2"], "B": {"low": 256, "high": 8192, "log": True}, "gamma": 1e-3},
}


@pytest.fixture
def read(tmp_path):
    def validate(content, *settings):
        path = tmp_path / "sweep.yaml"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return open_sweep(path).override(settings).validate(SweepFile)

    return validate


def test_a_clean_file_means_what_it_says(read):
    sweep = read(CLEAN)
    assert (sweep.name, sweep.dataset.name, sweep.delta, sweep.window) == (
        "café",
        "fashion-mnist",
        1e-5,
        (0.5, 8),
    )
    assert sweep.space.given() == {
        "method": Choice(("dpsgd", "d2p2")),
        "batch_size": Range(256, 8192, log=True),
        "gamma": Choice((0.001,)),
    }
    assert SweepFile.model_validate(json.loads(json.dumps(sweep.written()))) == sweep


@pytest.mark.parametrize(
    "content",
    [
        CLEAN.replace("0.00001", "1e-5").replace("0.001", "1E-3"),
        CLEAN.replace("0.00001", '"1e-5"').replace("256", "'256'").replace("0.5", '"0.5"'),
        CLEAN.replace("fashion-mnist", "FashionMNIST").replace("dpsgd, d2p2", "DP-SGD, D2P2-SGD"),
        CLEAN.replace("true", "yes").replace("batch_size", "B").replace("8192", "8192.0"),
        CLEAN.replace("space:\n", "space:\n  sigma: auto\n"),
        CLEAN.replace("{low: 256, high: 8192,", "{<<: {low: 256, high: 1}, high: 8192,"),
        f"---\n{CLEAN}...\n",
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("  ", "\xa0\xa0").replace("name: ", "name:\xa0"),
        *(CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")),
        json.dumps(AS_JSON),
        json.dumps(AS_JSON, indent="\t"),
    ],
)
def test_other_ways_of_saving_it_mean_the_same(read, content):
    assert read(content) == read(CLEAN)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("delta: 1e-6", r"line 9: delta is also set on line 3"),
        ("epocs: 3", r"line 9: epocs is not a known key\. Did you mean epochs\?"),
        ("lr: 3", r"line 9: lr is not a known key\. Did you mean space\.lr\?"),
        ("  momentun: 0.9", r"line 9: .* Did you mean momentum\?"),
        ("  sigma: [1, 0]", r"line 9: space\.sigma: should be greater than 0, not 0"),
        ("  sigma: .nan", r"line 9: space\.sigma"),
        ("  sigma: true", r"line 9: .* expected a number"),
        ("  lr: {low: 3, high: 1}", r"line 9: space\.lr: low 3 is above high 1"),
        ("  lr: {low: 1, hihg: 3}", r"Did you mean high\?"),
        ("  decay: {low: 0, high: 1, log: true}", r"must start above 0"),
        ("  lr: []", r"the list is empty"),
        ("  lr: 0,5", r"line 9: .* decimal point"),
        ("  lr: [1,5, 2,5]", r"line 9: is 1,5 one number or two\?"),
        ("  p: [1,024]", r"is 1,024 one number or two\?"),
        ("  model: [cnn]\n  model.width: 3", r"holds the model's arguments"),
        ("  B: 64", r"B and batch_size are the same setting"),
        ("  optimizer: {low: sgd, high: adam}", r"a range takes numbers"),
        ("  p: 5\n  p_fraction: 0.5", r"say the same thing"),
        ("search: paretto", r"line 9: .* Did you mean pareto\?"),
        ("time_limit: soon", r"not a length of time"),
        ("format: 3", r"Upgrade d2p2-tune"),
        ("\ttrials: 3", r"line 9: .* Use spaces, not tabs"),
        ("trials: [3", r"line 10: "),
        ("---\ntrials: 3", r"a second document"),
        ("trials: !!python/object/apply:len [[1]]", r"line 9: the tag .* is not supported"),
        ("trials: " + "[" * 5000, r"nests more than 32 deep"),
        ("trials: &a [*a]", r"nests more than 32 deep"),
        ("#" * 1_000_001, r"larger than 1,000,000 bytes"),
    ],
    ids=lambda value: value[:30],
)
def test_a_mistake_is_named_with_its_line(read, line, message):
    with pytest.raises(UserError, match=message):
        read(f"{CLEAN}{line}\n")


@pytest.mark.parametrize("level", ["a{0}: &a{0} [{1}]", "a{0}: &a{0} {{<<: [{1}]}}"])
def test_aliases_cannot_blow_up(read, level):
    levels = [level.format(i, ", ".join([f"*a{i - 1}"] * 9)) for i in range(1, 12)]
    with pytest.raises(UserError, match="more than 100,000 values"):
        read("\n".join(["a0: &a0 {x: 1}", *levels]))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "must hold"),
        ("- 1", "must hold"),
        ("epochs: 2", "dataset is missing"),
        (CLEAN.encode("cp1252"), "line 1: .* UTF-8"),
    ],
)
def test_a_file_that_is_no_sweep(read, content, message):
    with pytest.raises(UserError, match=message):
        read(content)


def test_values_that_yaml_1_1_would_misread(read):
    sweep = read(
        "dataset: {path: a.csv, label: no, classes: [007, on, 1.50]}\nepochs: 010\ntime_limit: 1h30m"
    )
    assert (sweep.dataset.label, sweep.epochs, sweep.time_limit) == ("no", 10, 5400)
    assert sweep.dataset.classes[:2] == ("007", "on")


def test_paths_start_at_the_file_and_those_of_set_at_the_working_directory(read, tmp_path, monkeypatch):
    (here := tmp_path / "élan vital").mkdir()
    monkeypatch.chdir(here)
    text = "dataset: {path: a.csv, label: y}\nmodel: my.py:build\nwarm_start: ~/old"
    sweep = read(text, "dataset.test_path=my test #2.csv")
    assert (sweep.dataset.path, sweep.dataset.test_path) == (tmp_path / "a.csv", here / "my test #2.csv")
    assert (sweep.model.factory, sweep.warm_start) == (f"{tmp_path}/my.py:build", Path.home() / "old")


def test_set_reaches_into_sections_and_shorthands(read):
    sweep = read(CLEAN, "dataset.train_rows=100", "space.B.high=512", "space.model.width=[4, 8]", "epsilon=3")
    assert (sweep.dataset.name, sweep.dataset.train_rows, sweep.window) == ("fashion-mnist", 100, (3, 3))
    assert sweep.space.given()["batch_size"] == Range(256, 512, log=True)
    assert sweep.space.given()["model.width"] == Choice((4, 8))
    assert read(CLEAN, "dataset.path=rows.csv").dataset.name is None
    with pytest.raises(UserError, match=r"^--set trials: "):
        read(CLEAN, "trials=many")
    with pytest.raises(UserError, match="is not KEY=VALUE"):
        read(CLEAN, "trials")


def test_set_leaves_the_users_own_keys_alone(read):
    text = (
        "dataset: {factory: a.py:f, args: {name: a, path: b, B: 1}}\nspace: {model: {w: {low: 1, high: 4}}}"
    )
    sweep = read(text, "dataset.args.path=c", "dataset.args.batch_size=2", "space.model.w.high=9")
    assert sweep.dataset.args == {"name": "a", "path": "c", "B": 1, "batch_size": 2}
    assert sweep.space.given() == {"model.w": Range(1, 9)}


@pytest.mark.parametrize("name", PRESETS)
def test_presets_are_valid(name):
    assert open_sweep(name).validate(SweepFile).name == name


def test_a_mistyped_preset():
    with pytest.raises(UserError, match=r"Did you mean fashion\?"):
        open_sweep("fashon")


def test_a_sweep_without_newer_keys_is_stored_with_those_of_the_first_format_alone():
    first = json.loads((Path(__file__).parents[1] / "compatibility/format-1/digits/sweep.json").read_text())[
        "sweep"
    ]
    assert SweepFile.model_validate(first).written() == first
    assert (
        SweepFile.model_validate({"dataset": "digits", "search": "grid", "seeds": 2}).written()["seeds"] == 2
    )
