import json
import resource
import shutil
from pathlib import Path

import optuna
import pandas as pd
import pytest

import tuner
from search_spaces.document import Document
from trainables import UserError
from tuner.reports.export import ExportedConfig
from tuner.storage import ledger
from tuner.storage.folder import locked

CONTRACT = [
    *("trial", "epoch", "method", "sigma", "p", "batch_size", "gamma", "lr", "epsilon", "epsilon_nominal"),
    *("delta", "val_accuracy", "val_loss", "train_loss", "seconds", "status"),
]


@pytest.fixture
def folder(finished, tmp_path):
    return shutil.copytree(finished.folder, tmp_path / "copy")


def same(a, b):
    pd.testing.assert_frame_equal(
        a.drop(columns=["seconds", "rows_per_second"]), b.drop(columns=["seconds", "rows_per_second"])
    )


def test_rows_hold_what_applies(finished):
    results = finished.results
    assert list(results.columns[: len(CONTRACT)]) == CONTRACT
    assert results["trial"].nunique() == 6
    projected = results["method"].isin(["dp2", "d2p2"])
    assert results["p"].notna().equals(projected)
    assert (results["epsilon"] > results["epsilon_nominal"]).equals(projected)
    assert results["epsilon"].max() <= 8


def test_only_repeats_touch_the_test_set(finished):
    events = map(json.loads, (finished.folder / "ledger.jsonl").read_text().splitlines())
    tested = {event["trial"] for event in events if "test_accuracy" in event}
    assert (
        tested == set(finished.repeats["trial"]) == set(finished.trials.dropna(subset="repeat_of")["trial"])
    )


def test_repeats_rerun_front_configs_with_fresh_seeds(finished):
    joined = finished.repeats.merge(
        finished.results, left_on=["repeat_of", "epoch"], right_on=["trial", "epoch"]
    )
    assert len(joined) == len(finished.repeats) > 0
    assert joined["epsilon_x"].equals(joined["epsilon_y"])
    assert joined["val_loss_x"].is_unique
    assert (joined["val_loss_x"] != joined["val_loss_y"]).all()
    assert finished.front()["confirmed_runs"].iloc[-1] == 2


def test_the_study_works_with_optunas_tools(finished):
    study, last = finished.study, finished.results.groupby("trial").last()
    assert [trial.values for trial in study.trials] == last[["val_accuracy", "epsilon"]].to_numpy().tolist()
    assert [trial.params["lr"] for trial in study.trials] == list(last["lr"])
    assert optuna.visualization.plot_pareto_front(study).data


def test_a_finished_sweep_is_left_alone_and_more_trials_extend_it(
    finished, folder, small_sweep, sweep_without_ray
):
    pd.testing.assert_frame_equal(sweep_without_ray(small_sweep, folder).trials, finished.trials)
    extended = sweep_without_ray(small_sweep | {"trials": 8}, folder).results
    assert extended["trial"].nunique() == 8
    pd.testing.assert_frame_equal(extended.iloc[: len(finished.results)], finished.results)


@pytest.mark.parametrize("kept", [0.3, 0.9])
def test_a_ledger_torn_anywhere_opens_and_resumes_to_the_same_end(
    finished, folder, small_sweep, sweep_without_ray, kept
):
    path = folder / "ledger.jsonl"
    path.write_bytes(path.read_bytes()[: int(kept * path.stat().st_size)].rstrip(b"\n"))
    assert len(tuner.load(folder).trials) <= len(finished.trials)
    resumed = sweep_without_ray(small_sweep, folder)
    same(resumed.results, finished.results)
    same(resumed.repeats, finished.repeats)


def test_a_write_that_fails_half_way_leaves_a_sound_ledger(tmp_path):
    writer, limits = ledger.Writer(tmp_path, 0), resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (100, limits[1]))
    try:
        with pytest.raises(OSError, match="too large"):
            writer.append({"event": "rejected", "params": "x" * 100})
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    writer.append({"event": "stop", "reason": "failed"})
    writer.close()
    assert [event["event"] for event in ledger.Reader(tmp_path).read()] == ["format", "stop"]


def test_a_reader_catches_up(finished, folder):
    path = folder / "ledger.jsonl"
    whole = path.read_bytes()
    path.write_bytes(whole[: len(whole) // 3])
    sweep = tuner.load(folder)
    assert 0 < len(sweep.results) < len(finished.results)
    path.write_bytes(whole)
    same(sweep.refresh().results, finished.results)


@pytest.mark.parametrize(
    ("change", "named"),
    [
        ({"delta": 1e-6}, "delta: was 1e-05, is now 1e-06"),
        ({"space": {"B": 256}}, r"space.batch_size: was \[256, 512\], is now 256"),
        ({"validation": 0.3}, "the data"),
        ({"model": "mlp"}, "model: was linear, is now mlp"),
    ],
)
def test_results_that_cannot_be_compared_are_never_mixed(
    folder, small_sweep, sweep_without_ray, change, named
):
    before = {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}
    with pytest.raises(UserError, match=named):
        sweep_without_ray(small_sweep | change, folder)
    assert {path: path.read_bytes() for path in before} == before


@pytest.mark.parametrize(
    ("name", "old", "new", "message"),
    [
        ("sweep.json", '"format": 2', '"format": 3', "format 3.* Upgrade"),
        ("ledger.jsonl", '"version":1', '"version":2', "format 2.* Upgrade"),
        ("ledger.jsonl", '{"event":"trial"', "garbage", "line 3 is damaged"),
        ("sweep.json", '"facts"', '"other"', "is damaged"),
    ],
)
def test_a_newer_or_damaged_folder_is_refused(folder, name, old, new, message):
    (folder / name).write_text((folder / name).read_text().replace(old, new, 1))
    with pytest.raises(UserError, match=message):
        tuner.load(folder)


def test_a_second_driver_is_refused(folder, small_sweep, sweep_without_ray):
    with locked(folder), pytest.raises(UserError, match="Another d2p2 is running"):
        sweep_without_ray(small_sweep, folder)


@pytest.mark.long
def test_a_warm_start_outlives_its_teacher(folder, small_sweep, sweep_without_ray, tmp_path):
    sweep = small_sweep | {"trials": 1, "repeats": 0, "warm_start": str(folder), "model": "mlp"}
    taught = tuner.load(folder).results
    first = sweep_without_ray(sweep, tmp_path / "new").results
    assert first["gamma"].iloc[0] in set(taught["gamma"])
    shutil.rmtree(folder)
    assert sweep_without_ray(sweep | {"trials": 2}, tmp_path / "new").results["trial"].nunique() == 2
    with pytest.raises(UserError, match="not a sweep folder"):
        sweep_without_ray(sweep, tmp_path / "newer")


def test_a_given_sigma_stops_at_the_top_of_the_window(sweep_without_ray, tmp_path):
    space = {"method": ["dpsgd", "sgd"], "sigma": 2, "B": 256}
    sweep = {"dataset": "digits", "search": "grid", "epochs": 5, "repeats": 0, "space": space}
    free = sweep_without_ray(sweep, tmp_path / "free").results.query("method == 'dpsgd'")
    capped = sweep_without_ray(sweep | {"epsilon": 2}, tmp_path / "capped").results
    assert 0 < (free["epsilon"] <= 2).sum() < 5
    assert list(capped["epsilon"].dropna()) == list(free.loc[free["epsilon"] <= 2, "epsilon"])
    assert capped.query("method == 'sgd'")[["epsilon", "sigma", "gamma", "p"]].isna().all(axis=None)
    with pytest.raises(UserError, match=r"Every config costs more than ε = 0\.1"):
        sweep_without_ray(sweep | {"epsilon": 0.1, "space": space | {"method": "dpsgd"}}, tmp_path / "none")


def test_a_folder_from_format_1_opens_whole():
    """Later versions must keep reading these files, so they are never regenerated."""
    stored = Path(__file__).parents[2] / "compatibility/format-1/digits"
    sweep = tuner.load(stored)
    assert (len(sweep.results), len(sweep.repeats)) == (4, 2)
    config = Document.read(stored / "exported.yaml").validate(ExportedConfig)
    assert config.expect["epsilon"] == sweep.front()["epsilon"].iloc[-1]
    assert config.plan(1294, [650]).sigma == sweep.front()["sigma"].iloc[-1]
