from pathlib import Path

import pytest
import yaml
from safetensors import safe_open
from safetensors.torch import load, save

from trainables import PrivateTrainable, UserError, datasets
from trainables.config.recipe import Recipe
from trainables.workers.ray_adapter import SweepTrainable

CONFIG = {
    "dataset": "digits",
    "model": {"name": "mlp", "args": {"width": 8}},
    "method": "d2p2",
    "sigma": 2,
    "batch_size": 256,
    "lr": 0.2,
    "momentum": 0.9,
    "ema": 0.9,
    "epochs": 4,
    "seed": 5,
}
FIGURES = ("epoch", "epsilon", "epsilon_nominal", "val_accuracy", "val_loss", "train_loss")


def numbers(rows):
    return [[row[name] for name in FIGURES] for row in rows]


def steps(trainable, count):
    return numbers(trainable.train() for _ in range(count))


@pytest.fixture(autouse=True)
def logs_in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.setattr("ray.tune.trainable.trainable.DEFAULT_STORAGE_PATH", str(tmp_path))


@pytest.fixture
def unbroken():
    return steps(PrivateTrainable(dict(CONFIG)), 4)


def test_the_first_epochs_are_the_shorter_run(unbroken):
    short = PrivateTrainable(CONFIG | {"epochs": 2})
    rows = [short.train(), short.train()]
    assert numbers(rows) == unbroken[:2]
    assert [row["done"] for row in rows] == [False, True]
    assert steps(PrivateTrainable(CONFIG | {"seed": 6}), 1) != unbroken[:1]


def test_an_exported_config_is_a_trainables_config():
    config = yaml.safe_load(
        (Path(__file__).parents[2] / "compatibility/format-1/digits/exported.yaml").read_bytes()
    )
    spent = steps(PrivateTrainable(dict(config)), config["epochs"])[-1][1]
    assert spent == pytest.approx(config["expect"]["epsilon"])


def test_a_restored_checkpoint_carries_on_exactly(unbroken, tmp_path):
    first, second = PrivateTrainable(dict(CONFIG)), PrivateTrainable(dict(CONFIG))
    steps(first, 2)
    second.restore(first.save(str(tmp_path / "saved")))
    assert steps(second, 2) == unbroken[2:]
    with pytest.raises(UserError, match="ε would be wrong"):
        PrivateTrainable(CONFIG | {"sigma": 9}).restore(str(tmp_path / "saved"))


def test_a_reused_actor_remembers_nothing(unbroken):
    actor = PrivateTrainable(CONFIG | {"method": "dpsgd", "sigma": 0.7, "seed": 1, "validation": 0.3})
    steps(actor, 2)
    assert actor.reset(CONFIG | {"optimizer": "adam", "model": "linear"})
    steps(actor, 1)
    assert actor.reset(dict(CONFIG))
    assert steps(actor, 4) == unbroken


@pytest.fixture
def job(tmp_path):
    recipe = Recipe(**{k: v for k, v in CONFIG.items() if k != "seed"})
    return {
        "recipe": recipe.model_dump_json(exclude_defaults=True),
        "options": {"seed": 5},
        "fingerprints": [datasets.load(recipe).fingerprint, None],
        "store": str(tmp_path),
        "checkpoint": "trial.safetensors",
        "owner": "this trial",
    }


@pytest.mark.parametrize("checkpoint", ["sound", "format 1", "torn", "zeroed", "another's", "missing"])
def test_a_lost_trial_goes_on_from_a_sound_checkpoint_and_from_no_other(unbroken, job, tmp_path, checkpoint):
    other = {"owner": "another trial", "options": {"seed": 6}}
    lost, path = (
        SweepTrainable(job | other if checkpoint == "another's" else job),
        tmp_path / job["checkpoint"],
    )
    for _ in range(3):
        lost.train()
    saved = path.read_bytes()
    if checkpoint == "format 1":
        with safe_open(path, "pt") as file:
            notes = {key: file.metadata()[key] for key in ("format", "rows")}
        path.write_bytes(save(load(saved), notes))
    elif checkpoint in ("torn", "zeroed"):
        path.write_bytes(saved[:-100] + bytes(100 * (checkpoint == "zeroed")))
    elif checkpoint == "missing":
        path.unlink()
    retried, results = SweepTrainable(job), []
    while not results or not results[-1]["ended"]:
        results.append(retried.train())
    assert numbers([row for result in results for row in result["rows"]]) == unbroken
    assert len(results) == (2 if checkpoint in ("sound", "format 1") else 4)


def test_files_that_change_under_a_sweep_halt_it_and_fail_no_trial(job):
    for fingerprints, what in ((["other", None], "The data"), ([job["fingerprints"][0], "x"], "source file")):
        result = SweepTrainable(job | {"fingerprints": fingerprints}).train()
        assert f"{what} changed" in result["halt"]
        assert (result["rows"], result["ended"]) == ([], None)
