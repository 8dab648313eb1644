"""Sweeps on a real Ray that the test has started, as a user's own program might have."""

import gc
import os
from pathlib import Path

import pandas as pd
import pytest
import ray
from ray import tune
from ray.tune.experiment import Trial

import tuner
from trainables import PrivateTrainable, UserError
from tuner.runners.tune.attempts import Attempts

pytestmark = [pytest.mark.long, pytest.mark.usefixtures("shared_ray")]

# Misbehaves only in a worker, and so gets past the checks that come before Ray.
MODEL = """
import ctypes, itertools, os, pathlib, ray
from torch import nn

def in_worker():
    return ray.is_initialized() and ray.get_runtime_context().get_actor_id() is not None

class Model(nn.Linear):
    def train(self, mode=True):
        scorings = 0 if mode else next(self.scorings)
        died = pathlib.Path(__file__).with_name("died")
        if self.fault == "dies" and in_worker() and scorings == 2 and not died.exists():
            died.touch()
            os._exit(1)
        if self.fault == "raises" and in_worker():
            raise RuntimeError("my own bug")
        if self.fault == "hangs" and in_worker() and scorings == 2:
            ctypes.PyDLL(None).sleep(1000)  # and keeps the interpreter's lock
        return super().train(mode)

def build(fault="none"):
    model = Model(64, 10)
    model.fault, model.scorings = fault, itertools.count(1)
    return nn.Sequential(nn.Flatten(), model)
"""


@pytest.fixture
def sweep(tmp_path):
    (tmp_path / "my model.py").write_text(MODEL)
    model = {"factory": f"{tmp_path}/my model.py:build"}
    return {"dataset": "digits", "model": model, "search": "grid", "epochs": 3, "repeats": 0}


def test_bad_trials_are_marked_and_the_sweep_goes_on(sweep, tmp_path, sweep_without_ray):
    sweep["space"] = {"method": "d2p2", "lr": [0.1, 1e30], "model.fault": ["dies", "raises", "none"]}
    found = tuner.run(sweep, tmp_path / "out", progress=False)
    trials = found.trials
    assert list(trials["status"]) == ["complete", "failed", "complete", "diverged", "failed", "diverged"]
    assert trials["error"][1] == "RuntimeError: my own bug (my model.py, line 16)"
    assert set(found.front()["trial"]) <= {0, 2}
    assert (tmp_path / "died").exists()
    assert not (tmp_path / "out/checkpoints").exists()
    # Reused actors, and one restored from its checkpoint, give the numbers of fresh runs in this process.
    fresh = sweep_without_ray(sweep, tmp_path / "fresh").results.query("`model.fault` != 'raises'")
    pd.testing.assert_frame_equal(
        found.results.drop(columns=["seconds", "rows_per_second"]),
        fresh.drop(columns=["seconds", "rows_per_second"]).reset_index(drop=True),
    )


def test_a_trial_that_hangs_is_ended_and_the_sweep_goes_on(sweep, tmp_path):
    sweep |= {"trial_time_limit": "20s", "space": {"method": "dpsgd", "model.fault": ["hangs", "none"]}}
    found = tuner.run(sweep, tmp_path / "out", progress=False, parallel=1)
    assert list(found.trials["status"]) == ["failed", "complete"]
    assert found.trials["error"][0] == "It ran past trial_time_limit, 20 s, and was ended."
    assert list(found.results["epoch"]) == [1, 1, 2, 3]


def test_a_long_sweep_keeps_nothing_of_the_trials_that_have_ended(tmp_path, monkeypatch):
    kept, report = [], Attempts.report

    def watched(self, key, result):
        if len(kept) % 40 == 39:
            gc.collect()
            alive = sum(type(thing) is Trial for thing in gc.get_objects())
            assert alive < 30
        kept.append(len(list(tmp_path.glob("out/checkpoints/*.safetensors"))))
        return report(self, key, result)

    monkeypatch.setattr(Attempts, "report", watched)
    space = {"method": "sgd", "B": 1000}
    sweep = {"dataset": "digits", "search": "random", "trials": 60, "epochs": 2, "space": space}
    assert len(tuner.run(sweep, tmp_path / "out", progress=False, parallel=1).results) >= 80
    assert max(kept) == 1


def test_when_every_trial_fails_alike_the_sweep_stops_with_the_users_error(
    sweep, tmp_path, sweep_without_ray
):
    broken = sweep | {"search": "pareto", "trials": 30, "space": {"model.fault": "raises"}}
    with pytest.raises(UserError, match=r"Every trial failed(.|\n)*my own bug"):
        tuner.run(broken, tmp_path / "out", progress=False)
    assert len(tuner.load(tmp_path / "out").trials) < 8
    assert set(sweep_without_ray(sweep, tmp_path / "out").trials["status"]) == {"complete"}


def test_a_request_that_no_node_can_meet_fails_at_once(sweep, tmp_path):
    with pytest.raises(UserError, match="asks for 4096 CPUs"):
        tuner.run(sweep | {"resources": {"cpu": 4096}}, tmp_path / "out", progress=False)


def test_the_trainable_works_in_the_users_own_tuner(tmp_path):
    space = {"dataset": "digits", "method": "dpsgd", "sigma": tune.grid_search([1, 4]), "B": 256, "epochs": 2}
    results = tune.Tuner(
        PrivateTrainable,
        param_space=space,
        tune_config=tune.TuneConfig(reuse_actors=True, max_concurrent_trials=1),
        run_config=tune.RunConfig(storage_path=str(tmp_path), verbose=0),
    ).fit()
    assert not results.errors
    loud, quiet = (result.metrics for result in results)
    assert (loud["epoch"], quiet["epoch"], loud["pid"]) == (2, 2, quiet["pid"])
    assert loud["epsilon"] > 4 * quiet["epsilon"]
    assert all(result.checkpoint for result in results)


def test_no_trials_seed_reaches_the_files_of_ray(tmp_path, monkeypatch):
    seeds, assign = [], Attempts.assign

    def noting(self, key):
        if job := assign(self, key):
            seeds.append(str(job["options"]["seed"]).encode())
        return job

    monkeypatch.setattr(Attempts, "assign", noting)
    tuner.run({"dataset": "digits", "trials": 2, "epochs": 1, "repeats": 0}, tmp_path, progress=False)
    session = Path(ray._private.worker.global_worker.node.get_session_dir_path())
    files = [path for path in session.rglob("*") if path.is_file()]
    assert len(seeds) == 2
    assert any(path.name.startswith("experiment_state") for path in files)
    assert not [path for path in files if any(seed in path.read_bytes() for seed in seeds)]


SLOW_MODEL = """
import ray, warnings
from torch import nn

class Model(nn.Linear):
    def forward(self, x):
        if ray.is_initialized() and ray.get_runtime_context().get_actor_id():
            warnings.warn("said in a worker")
        return super().forward(x.flatten(1) + 0 * x.max().item())

def build():
    return Model(64, 10)
"""


def test_a_workers_warnings_and_its_path_reach_the_user(tmp_path):
    (tmp_path / "slow.py").write_text(SLOW_MODEL)
    sweep = {"dataset": "digits", "model": {"factory": f"{tmp_path}/slow.py:build"}, "trials": 2, "epochs": 1}
    with pytest.warns(UserWarning) as caught:  # noqa: PT030
        results = tuner.run(sweep | {"repeats": 0}, tmp_path / "out", progress=False).results
    said = [str(each.message) for each in caught]
    assert sum("said in a worker" in each for each in said) == 1
    assert any("slower loop over single rows" in each for each in said)
    assert set(results["gradients"]) == {"loop"}
    assert results["device"].notna().all()
    assert (results["rows_per_second"] > 0).all()


def test_features_are_computed_once_and_not_by_the_driver(tmp_path, monkeypatch):
    def refuse(*_, **__):
        raise AssertionError("the driver computed the features")

    monkeypatch.setattr("trainables.datasets.featurised.cached_features", refuse)
    cache = Path(os.environ["D2P2_CACHE"])
    before = set(cache.rglob("scattering-*.npy"))
    sweep = {"dataset": "digits", "features": "scattering", "trials": 2, "epochs": 1, "repeats": 0}
    assert len(tuner.run(sweep, tmp_path, progress=False).results) == 2
    assert len(set(cache.rglob("scattering-*.npy")) - before) == 1
