import json
import re
import runpy
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
import yaml
from safetensors.torch import load_file
from scipy import stats

from trainables.training import randomness
from trainables.training.mechanism import Mechanism

SCRIPT = Path(__file__).parents[3] / "examples/recompute_epsilon.py"
recompute = runpy.run_path(str(SCRIPT))["epsilon"]


@pytest.fixture
def train(call, tmp_path):
    def run(out, **settings):
        config = {"dataset": "digits", "model": "mlp", "sigma": 1.5, "epochs": 2, "B": 200, "lr": 0.1}
        (tmp_path / "c.yaml").write_text(yaml.safe_dump(config | settings))
        call("train", "c.yaml", "--out", out)
        return json.loads((tmp_path / out / "privacy.json").read_text())

    return run


@pytest.mark.parametrize(
    "settings",
    [
        {"method": "dpsgd", "B": 1294},
        {"method": "d2p", "schedule": "exponential", "decay": 0.2},
        {"method": "dp2", "p": 10},
        {"method": "d2p2", "p": 40, "projection": "layerwise"},
    ],
    ids=lambda settings: settings["method"],
)
def test_dp_accounting_alone_recomputes_epsilon(train, settings):
    facts = train("m", **settings)
    assert recompute(facts) == pytest.approx(facts["epsilon"], rel=2e-3)
    if dimensions := facts["projection_dimensions"]:
        assert facts["epsilon"] > 1.05 * facts["epsilon_nominal"]
        bins = facts["sensitivity"]
        within = np.prod([stats.chi2.cdf(p * np.square(bins["values"]), p) for p in dimensions], axis=0)
        assert np.cumsum(bins["probabilities"]) == pytest.approx(within, abs=1e-12)
        assert bins["tail"] == pytest.approx(1 - within[-1], abs=1e-15)


def test_the_script_needs_nothing_of_ours_and_catches_a_false_claim(train, tmp_path):
    facts = train("m", method="dpsgd")
    (tmp_path / "false.json").write_text(json.dumps(facts | {"epsilon": facts["epsilon"] * 0.97}))
    program = (
        "import runpy, sys\n"
        "sys.modules.update(dict.fromkeys(['trainables', 'tuner', 'search_spaces', 'dashboards']))\n"
        f"runpy.run_path({str(SCRIPT)!r}, run_name='__main__')"
    )
    done = subprocess.run([sys.executable, "-c", program, "false.json"], capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (1, "The stated ε is more than 1% too low.\n")
    assert "too low" in runpy.run_path(str(SCRIPT))["check"](facts | {"epsilon": float("nan")})
    assert "does not check the cost of tuning" in done.stdout
    assert subprocess.run([sys.executable, SCRIPT, "m/privacy.txt"], capture_output=True).returncode == 2


def test_export_states_what_train_then_does(call, finished, tmp_path):
    said = call("export", finished.folder, "--epsilon", 8, "--out", "best.yaml")
    call("train", "best.yaml", "--out", "m")
    planned, trained = (
        json.loads(Path(name).read_text()) for name in ("best.privacy.json", "m/privacy.json")
    )
    assert planned == trained | {"trained": False, "seeded": None}
    assert trained["tuning"]["epsilon"] == pytest.approx(finished.front()["composed_epsilon"][0], rel=1e-3)
    before, after = (Path(name).read_text(encoding="utf-8") for name in ("best.privacy.txt", "m/privacy.txt"))
    assert before.startswith("No model has been trained yet.")
    for text in (before, after):
        assert all(limit in text for limit in ("floating-point", "split by position", "reordered"))
        assert "not a proven guarantee" in text
        together = float(text.partition("a training row at most ε = ")[2].partition(" at δ = 2e-05")[0])
        assert (
            together >= trained["with_tuning"]["epsilon"] == trained["epsilon"] + trained["tuning"]["epsilon"]
        )
        assert f"the total is ε = {together:g} at" in text.splitlines()[1]
        assert text.splitlines()[1] in said


def test_what_empties_the_guarantee_is_said_at_the_top(call, train):
    assert train("sound")["warnings"] == []
    assert "whole rows" in train("loose", delta=0.01)["warnings"][0]
    calculator = ("epsilon", "--n", 1000, "--batch-size", 10, "--epochs", 1, "--sigma", 1, "--delta", 0.01)
    assert "whole rows" in call(*calculator, stderr=True)
    assert "no guarantee" in call("train", "c.yaml", "--seed", 1234).splitlines()[2]
    assert "no guarantee." not in call("train", "c.yaml", "--seed", 81723498172349871234).partition("\n\n")[0]
    assert len({path.stat().st_mode for path in Path("sound").iterdir()}) == 1


def test_where_exports_statement_goes(call, finished, tmp_path):
    export = ("export", finished.folder, "--epsilon", 8)
    assert "--statement NAME" in call(*export, stderr=True)
    assert not list(tmp_path.iterdir())
    assert call(*export, "--statement", "s.json") == finished.export(8)
    assert {path.name for path in tmp_path.iterdir()} == {"s.json", "s.txt"}
    assert "would both be" in call(*export, "--statement", "t", "--out", "t.txt", status=2)

    Path("mine.privacy.txt").write_text("This model is (ε = 1, δ = 1e-05)-differentially private")
    assert "Choose another --statement" in call(*export, "--out", "mine.yaml", status=2)
    assert [path.name for path in tmp_path.glob("mine*")] == ["mine.privacy.txt"]
    assert Path("mine.privacy.txt").read_text().startswith("This model")


def test_no_statement_is_left_beside_a_config_that_it_does_not_describe(call, finished):
    least = finished.front()["epsilon"].min()
    call("export", finished.folder, "--epsilon", least * 1.001, "--out", "c.yaml")
    before = Path("c.privacy.json").read_text()
    Path("c.privacy.txt").write_text("my notes")
    call("export", finished.folder, "--epsilon", 8, "--out", "c.yaml", "--statement", "other")
    assert before != Path("c.privacy.json").read_text() == Path("other.json").read_text()
    assert Path("c.privacy.txt").read_text() == "my notes"


@pytest.mark.parametrize("key", ["validation_path", "test_path"])
def test_training_rows_that_are_also_held_out_get_no_statement(call, tmp_path, key):
    for name in ("rows.csv", "copy.csv"):
        Path(name).write_text("x,y\n" + "".join(f"{i / 7},{i % 2}\n" for i in range(200)))
    dataset = {"path": "rows.csv", "label": "y", key: "copy.csv"}
    Path("c.yaml").write_text(yaml.safe_dump({"dataset": dataset, "sigma": 2, "epochs": 1, "B": 50}))
    assert "in copy.csv are the training rows" in call("train", "c.yaml", status=2)
    assert not Path("models").exists()
    Path("s.yaml").write_text(yaml.safe_dump({"dataset": dataset}))
    assert "will refuse this sweep's configs" in " ".join(call("plan", "s.yaml").split())


def test_a_searched_models_layers_are_not_made_up(call, sweep_without_ray, tmp_path):
    space = {
        "method": "dp2",
        "projection": "layerwise",
        "p": 40,
        "sigma": 2,
        "B": 600,
        "model.width": [4, 64],
    }
    sweep = {"dataset": "digits", "model": "mlp", "search": "grid", "epochs": 1, "repeats": 0, "space": space}
    sweep_without_ray(sweep, tmp_path / "run")
    call("export", "run", "--epsilon", 100, "--out", "c.yaml")
    planned = json.loads(Path("c.privacy.json").read_text())
    assert planned["epsilon"] == json.loads(call("train", "c.yaml", "--json"))["epsilon"]
    trained = json.loads(Path("models/c/privacy.json").read_text())
    assert planned["projection_dimensions"] == trained["projection_dimensions"]

    # The first release did not record a trial's plan.
    ledger = tmp_path / "run/ledger.jsonl"
    ledger.write_text(re.sub(r',"plan":\{.*?\}', "", ledger.read_text()))
    call("export", "run", "--epsilon", 100, "--out", "c.yaml")
    planned = json.loads(Path("c.privacy.json").read_text())
    assert planned["epsilon"] == trained["epsilon"]
    assert planned["sensitivity"] is planned["projection_dimensions"] is None


@pytest.mark.parametrize("settings", [{"method": "dpsgd"}, {"method": "d2p2", "projection": "layerwise"}])
def test_the_operating_systems_key_decides_all_that_train_draws(train, monkeypatch, tmp_path, settings):
    keys, draws = [], {}
    sample, privatise = Mechanism.sample, Mechanism.privatise

    def other_generators():
        return torch.get_rng_state().tolist(), np.random.get_state()[1].tolist(), np.random.get_state()[2]

    def watched(name, draw):
        def method(self, *arguments):
            before, n_keys = other_generators(), len(keys)
            drawn = draw(self, *arguments)
            assert other_generators() == before
            assert len(keys) > n_keys  # no key outlives its draw, so no copy of the trainer can repeat one
            draws[out].setdefault(name, []).append(drawn.clone())
            return drawn

        return method

    def token_bytes(count):
        keys.append((first + len(keys)).to_bytes(count))
        return keys[-1]

    monkeypatch.setattr(Mechanism, "sample", watched("batch", sample))
    monkeypatch.setattr(Mechanism, "privatise", watched("release", privatise))
    monkeypatch.setattr(randomness.secrets, "token_bytes", token_bytes)
    for out, first in (("a", 200), ("b", 200), ("c", 2000)):  # noqa: B007
        keys.clear()
        draws[out] = {}
        assert train(out, epochs=1, **settings)["seeded"] is False
    assert {len(key) for key in keys} == {32}
    for name in ("batch", "release"):
        assert len(draws["a"][name]) == 7
        assert all(map(torch.equal, draws["a"][name], draws["b"][name]))
        assert not any(map(torch.equal, draws["a"][name], draws["c"][name]))

    # Only the weights and their scores differ with the key, so no file holds the generator's state.
    files = {"model.safetensors", "model.json", "metrics.json", "privacy.json", "privacy.txt"}
    assert {path.name for path in (tmp_path / "c").iterdir()} == files
    for name in files - {"model.safetensors", "metrics.json"}:
        assert (tmp_path / "a" / name).read_bytes() == (tmp_path / "c" / name).read_bytes()
    assert {name.rpartition(".")[2] for name in load_file("c/model.safetensors")} == {"weight", "bias"}
    metrics = json.loads(Path("c/metrics.json").read_text())
    plain = {"format", "epsilon", "epsilon_nominal", "delta", "with_tuning", "method", "sigma", "epochs"}
    plain |= {"by_epoch", "warnings"}
    assert {key for key in metrics if not key.startswith(("val_", "test_"))} == plain
