import json

import pytest
import yaml

import trainables
from tests.conftest import fit_in_process, seed_noise


@pytest.fixture
def job(call, trials_in_process, monkeypatch, tmp_path):
    """From a sweep file's keys, by `run` or by `fit`, to the saved model and its figures."""
    seed_noise(monkeypatch)
    fit_in_process(monkeypatch)

    def run(way, keys):
        keys = {"epochs": 4, "epsilon": 8} | keys
        if way == "run":
            keys = {"trials": 2, "repeats": 1, "seed": 0} | keys
        (tmp_path / "sweep.yaml").write_text(yaml.safe_dump(json.loads(json.dumps(keys, default=str))))
        if way == "fit":
            figures = json.loads(call("fit", "sweep.yaml", "--out", ".", "--json"))
        else:
            assert "parameters" in call("plan", "sweep.yaml")
            call("run", "sweep.yaml", "--out", ".")
            call("export", ".", "--epsilon", 8, "--out", "best.yaml")
            figures = json.loads(call("train", "best.yaml", "--seed", 0, "--out", "model", "--json"))
        assert call("results", ".")
        assert (tmp_path / "dashboard.html").is_file()
        return trainables.load_model(tmp_path / "model"), figures

    return run
