"""A new sweep draws a secret seed and splits by row, and whatever weakens a figure stands beside it."""

import json
import shutil

import numpy as np
import pandas as pd
import pytest
import yaml
from starlette.testclient import TestClient

import tuner
from search_spaces.sources import open_sweep
from search_spaces.sweep_file import SweepFile
from trainables.errors import UserError
from tuner.results.records import Records
from tuner.runners.tune.controller import Controller
from tuner.server.access import Access
from tuner.server.app import application
from tuner.storage import secret_seed

SPACE = {"method": "dpsgd", "sigma": 2, "B": 128, "lr": [0.1, 0.3, 1]}


def people(path, repeated=False):
    rng = np.random.default_rng(0)
    x = rng.normal(size=1200).round(3)
    ids = np.arange(1200) // (2 if repeated else 1)
    pd.DataFrame({"patient_id": [f"P{i}" for i in ids], "x": x, "y": x > 0}).to_csv(path, index=False)
    return {"path": str(path), "label": "y", "ignore": "patient_id"}


@pytest.fixture
def sweep(tmp_path):
    dataset = people(tmp_path / "people.csv")
    return {"dataset": dataset, "search": "grid", "epochs": 1, "repeats": 0, "trials": 1, "space": SPACE}


@pytest.fixture
def really_secret(monkeypatch, repeatable_secret):
    monkeypatch.setattr(secret_seed, "draw", repeatable_secret)


def statements(call, folder):
    """Those of the export, of its model, and of `train --json`, with the model's text."""
    call("export", folder, "--epsilon", 50, "--out", "best.yaml")
    printed = json.loads(call("train", "best.yaml", "--out", "model", "--json"))
    names = ("best.privacy.json", "model/privacy.json", "model/metrics.json")
    found = [json.loads((folder.parent / name).read_bytes()) for name in names]
    return [*found, printed], (folder.parent / "model/privacy.txt").read_text("utf-8")


def test_without_a_seed_no_two_sweeps_share_their_noise(sweep, sweep_without_ray, really_secret, tmp_path):
    first, second = (sweep_without_ray(sweep, tmp_path / name).results["val_loss"][0] for name in "ab")
    assert first != second


def test_the_seed_is_its_owners_alone(sweep, sweep_without_ray, really_secret, call, tmp_path):
    folder = sweep_without_ray(sweep, tmp_path / "sweep").folder
    path = folder / secret_seed.FILE
    assert (path.stat().st_mode & 0o777, path.parent.stat().st_mode & 0o777) == (0o600, 0o700)
    statements(call, folder)
    records, seed = Records(folder), path.read_text().strip()
    controller = Controller(records.manifest, records.history, lambda event: event, secret=seed)
    own = controller.options(records.history.trials[0])["seed"]
    assert own > 2**128
    others = [file for file in tmp_path.rglob("*") if file.is_file() and file != path]
    assert len(others) > 10
    assert not [f for f in others if seed.encode() in f.read_bytes() or b"%d" % own in f.read_bytes()]


def test_a_sweep_resumes_from_its_seed(sweep, sweep_without_ray, really_secret, tmp_path):
    sweep_without_ray(sweep, tmp_path / "a")
    for name in "bc":
        shutil.copytree(tmp_path / "a", tmp_path / name)
    (tmp_path / "c" / secret_seed.FILE).unlink()
    a, b, c = (sweep_without_ray(sweep | {"trials": 2}, tmp_path / n).results["val_loss"][1] for n in "abc")
    assert a == b != c
    (tmp_path / "a" / secret_seed.FILE).write_text("0")
    with pytest.raises(UserError, match=r"damaged. Restore it, or delete it"):
        sweep_without_ray(sweep | {"trials": 3}, tmp_path / "a")


@pytest.mark.parametrize("name", ["demo", "paper-table", "paper-tuned", "paper-rescaled"])
def test_the_demo_and_the_papers_presets_repeat(name):
    assert open_sweep(name).validate(SweepFile).seed == 0


def test_a_proven_total_has_no_warning_and_train_sees_the_sweeps_sets(
    sweep, sweep_without_ray, call, tmp_path
):
    folder = sweep_without_ray(sweep, tmp_path / "sweep").folder
    found, text = statements(call, folder)
    assert all(each["with_tuning"] and each["warnings"] == [] for each in found)
    assert found[1]["n"] == Records(folder).manifest.facts.n
    assert "depends on that row alone" in text
    config = yaml.safe_load((tmp_path / "best.yaml").read_bytes())
    assert (config["format"], config["dataset"]["split_key"], config["dataset"]["split_rows"]) == (
        2,
        "d2p2",
        1200,
    )


@pytest.mark.parametrize(
    ("change", "warning"),
    [
        ({"seed": 0}, "seed can be guessed"),
        ({"repeats": 1}, "adapted to its results"),
        ({"format": 1}, "split by position"),
        ({"delta": 0.0006}, "is not below 1/n"),
        ({"trials": 2, "space": SPACE | {"method": ["sgd", "dpsgd"]}}, "has no ε, so the total has none"),
    ],
)
@pytest.mark.filterwarnings("ignore")
def test_what_weakens_the_total_stands_beside_it(change, warning, sweep, sweep_without_ray, call, tmp_path):
    found, text = statements(call, sweep_without_ray(sweep | change, tmp_path / "sweep").folder)
    assert all(warning in " ".join(each["warnings"]) for each in found)
    assert warning in text.split("\n\n")[0]


@pytest.mark.parametrize(
    ("version", "more", "terms"),
    [
        (1, {}, []),
        (2, {}, []),
        (1, {"train_rows": 200}, ["split by position"]),
        (2, {"train_rows": 200}, ["that row alone"]),
    ],
)
@pytest.mark.filterwarnings("ignore")
def test_a_statement_speaks_of_a_split_only_if_there_was_one(
    version, more, terms, sweep, sweep_without_ray, call, tmp_path
):
    rows = pd.read_csv(tmp_path / "people.csv")
    for start, key in enumerate(("path", "validation_path", "test_path")):
        rows[start::3].to_csv(tmp_path / f"{key}.csv", index=False)
        sweep["dataset"][key] = str(tmp_path / f"{key}.csv")
    sweep |= {"format": version, "dataset": sweep["dataset"] | more}
    found, _ = statements(call, sweep_without_ray(sweep, tmp_path / "sweep").folder)
    for each in found[:2]:
        text = " ".join(each["not_covered"])
        assert [term for term in ("split by position", "that row alone") if term in text] == terms


@pytest.mark.filterwarnings("ignore")
def test_repeated_identifiers_stand_beside_every_epsilon(sweep, sweep_without_ray, runs, call, tmp_path):
    people(tmp_path / "people.csv", repeated=True)
    done = sweep_without_ray(sweep, tmp_path / "sweep")
    found, _ = statements(call, done.folder)
    private = {"search": "private", "epsilon": 8, "trials": 2, "public_validation": True}
    tuner.run(sweep | private | {"space": {"method": "dpsgd", "lr": 0.1}}, "private", progress=False)
    found.append(json.loads((tmp_path / "private/model/privacy.json").read_bytes()))
    assert all("not per person" in " ".join(each["warnings"]) for each in found)
    assert "not per person" in done.front()["composed_note"][0]
    assert "not per person" in (done.folder / "dashboard.html").read_text("utf-8")
    assert "not per person" in done.results["warnings"][0]
    client = TestClient(application(done.folder, Access.on("127.0.0.1", None)), base_url="http://localhost")
    answers = [call("results", done.folder, *form) for form in ([], ["--json"], ["--csv"])]
    routes = ("sweeps", "results?sweep=.", "results?sweep=.&format=csv", "front?sweep=.")
    answers += [client.get(f"/api/v1/{route}").text for route in routes]
    assert all("not per person" in answer for answer in answers)


@pytest.mark.filterwarnings("ignore")
def test_a_factory_that_draws_is_not_promised_a_split_by_row(sweep, sweep_without_ray, call, tmp_path):
    (tmp_path / "rows.py").write_text(
        "import torch\ndef make():\n    return torch.randn(600, 2), torch.arange(600) % 2\n"
    )
    folder = sweep_without_ray(sweep | {"dataset": f"{tmp_path}/rows.py:make"}, tmp_path / "sweep").folder
    found, text = statements(call, folder)
    assert all("draws random numbers" in " ".join(each["warnings"]) for each in found)
    assert "that row alone" not in " ".join(text.split())


def test_a_long_given_seed_leaves_dropout_guessable_and_says_so(sweep, sweep_without_ray, call, tmp_path):
    (tmp_path / "net.py").write_text(
        "from torch import nn\n"
        "def build(input_shape, n_classes):\n"
        "    return nn.Sequential(nn.Dropout(), nn.Linear(input_shape[0], n_classes))\n"
    )
    change = {"seed": 10**30, "model": f"{tmp_path}/net.py:build"}
    found, _ = statements(call, sweep_without_ray(sweep | change, tmp_path / "sweep").folder)
    assert all("dropout" in " ".join(each["warnings"]) for each in found)
