"""Whole private searches: what they release, what they hide, and how they end."""

import json
import re
import runpy
from contextlib import nullcontext
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import safetensors.torch
import torch
import yaml
from starlette.testclient import TestClient

import trainables
import tuner
from trainables import datasets
from trainables.config.task import Task
from trainables.errors import UserError
from trainables.selection.trial import best_of
from tuner.cli.text import outcome_text
from tuner.jobs import client
from tuner.results.records import Records
from tuner.runners.private import search
from tuner.server.access import Access
from tuner.server.app import application

RECOMPUTE = Path(__file__).parents[4] / "examples/recompute_epsilon.py"
MODEL_FILES = {"model.safetensors", "model.json", "metrics.json", "privacy.json", "privacy.txt"}


def files(folder):
    return {p.relative_to(folder).as_posix(): p.read_bytes() for p in folder.rglob("*") if p.is_file()}


def factory(folder, body):
    (folder / "net.py").write_text(f"import os, sys, torch\nfrom torch import nn\n{body}")
    return {"factory": f"{folder}/net.py:build"}


def failing(folder, failure):
    """A model that runs `failure` on every batch, once the search in `folder`/out has passed its checks."""
    return factory(
        folder,
        "class Rows(nn.Module):\n"
        "    def forward(self, x):\n"
        f"        if os.path.exists({str(folder / 'out/sweep.json')!r}):\n"
        f"            {failure}\n"
        "        return x.flatten(1)\n"
        "def build():\n"
        "    return nn.Sequential(Rows(), nn.Linear(64, 10))\n",
    )


@pytest.mark.parametrize(
    "changes",
    [
        {"space": {"method": "dpsgd", "B": 256}, "public_validation": True, "metric": "loss"},
        {"space": {"method": "d2p2", "projection": "layerwise", "model.width": [8, 24]}, "model": "mlp"},
    ],
)
def test_the_best_model_is_released_with_an_epsilon_that_can_be_recomputed(
    tiny, changes, runs, drawing, tmp_path
):
    drawing(*({"lr": lr, "batch_size": 256} for lr in (1e-6, 0.3, 1e30, 1e-5)))
    sweep = tuner.run(tiny | changes | {"epsilon": 30, "epochs": 4}, tmp_path, progress=False)
    best, model = runs[1], trainables.load_model(tmp_path / "model").model
    assert sweep.results["lr"].tolist() == sweep.trials["lr"].tolist() == [0.3]
    assert sweep.trials[["seconds", "started", "ended"]].isna().all(axis=None)
    assert len(sweep.study.trials) == 1
    torch.testing.assert_close(model.state_dict(), safetensors.torch.load(best.weights))

    stated = json.loads((tmp_path / "model/privacy.json").read_text())
    assert stated["noise_multipliers"] == [best.plan.sigma_in(epoch) for epoch in (1, 2, 3, 4)]
    assert ("validation" in stated["unit"]) != ("public_validation" in changes)
    if "model" in changes:
        d = sum(parameter.numel() for parameter in model.parameters())
        assert len(stated["projection_dimensions"]) > 1
        assert sum(stated["projection_dimensions"]) == round(best.params["p_fraction"] * d)
    recomputed = runpy.run_path(str(RECOMPUTE))["epsilon"]
    assert recomputed(stated) == pytest.approx(stated["epsilon"], rel=1e-9)
    assert 29.99 < sweep.front()["epsilon"].item() == stated["epsilon"] <= 30
    assert recomputed(stated | {"noise_multipliers": [s * 0.98 for s in stated["noise_multipliers"]]}) > 30


def test_nothing_but_the_best_run_reaches_the_folder_or_any_output(
    tiny, runs, drawing, call, tmp_path, monkeypatch
):
    """With one best run, a search of five leaves the very bytes that a search of one does."""
    rng = np.random.default_rng(0)
    labels = ["a", "b"] * 199 + ["", "A"]  # both draw a warning about training rows
    lines = [f"{x:.3f},{label}\n" for x, label in zip(rng.normal(size=400), labels, strict=True)]
    (tmp_path / "rows.csv").write_text("".join(["x,y\n", *lines]))
    dataset = {"path": str(tmp_path / "rows.csv"), "label": "y"}
    data = datasets.load(Task(dataset=dataset))
    values = tiny | {"dataset": dataset, "public_validation": True, "space": {"B": 64}}
    (tmp_path / "s.json").write_text(json.dumps(values))
    browser = TestClient(application(tmp_path, Access(loopback=False, token=None)))
    said = []
    monkeypatch.setattr("rich.console.Console.print", lambda _, text="", **__: said.append(str(text)))

    def everything():
        said.clear()
        commands = [
            ["run", "s.json", "--out", "out"],
            ["export", "out", "--epsilon", 8],
            ["dashboard", "out"],
        ]
        commands += [[name, "out", *form] for name in ("results", "front") for form in ([], ["--json"])]
        printed = [call(*commands[0])]
        assert (
            len(
                {
                    (tmp_path / "out" / name).stat().st_mtime
                    for name in files(tmp_path / "out")
                    if name != ".lock"
                }
            )
            == 1
        )
        printed += [call(*command) for command in commands[1:]]
        routes = ["", "view?sweep=out", "api/v1/sweeps", "api/v1/export?sweep=out&epsilon=8"]
        served = [browser.get(f"/{route}").raise_for_status().text for route in routes]
        return files(tmp_path / "out"), [*said, *printed, *served]

    drawing(*[{}] * 5)
    of_five = everything()
    best = best_of(runs)
    (tmp_path / "out").rename(tmp_path / ".first")
    drawing({})
    monkeypatch.setattr(search, "best_of", lambda outcomes: (list(outcomes), best)[1])
    assert everything() == of_five
    assert len(runs) == 6

    stored, shown = of_five
    assert set(stored) - {".lock"} == {"sweep.json", "ledger.jsonl", "dashboard.html"} | {
        f"model/{name}" for name in MODEL_FILES
    }
    text = "\n".join([*shown, *(content.decode(errors="replace") for content in stored.values())])
    assert "are withheld" in text
    assert len(data.warnings) >= 2
    for secret in (data.fingerprint, *data.warnings):
        assert secret not in text
    assert not re.search(r'"(train_loss|seconds|updated|test_\w+)": ?[\d-]', text)
    assert json.loads(shown[-2])[0]["trials"] is None


def test_a_folder_never_spends_its_budget_twice(tiny, runs, drawing, call, tmp_path, small_sweep):
    drawing({})
    (tmp_path / "s.json").write_text(json.dumps(tiny))
    first = call("run", "s.json", "--out", "out")
    before = files(tmp_path / "out")
    assert call("run", "--out", "out") == first
    assert "(trials). A new search" in call("run", "s.json", "--out", "out", "--set", "trials=9", status=2)
    with pytest.raises(UserError, match="no other may join"):
        tuner.run(small_sweep, "out", progress=False)
    assert len(runs) == 1
    assert files(tmp_path / "out") == before

    assert "smallest ε on offer is 8" in call("export", "out", "--epsilon", 7, status=2)
    assert "Open its dashboard by itself" in call("dashboard", "out", "out", status=2)
    assert "MORE, on top of the search's 8" in call("export", "out", "--epsilon", 8, "--out", "best.yaml")
    again = json.loads(call("train", "best.yaml", "--json", "--out", "again"))["epsilon"]
    assert again == pytest.approx(yaml.safe_load(Path("best.yaml").read_text())["expect"]["epsilon"])
    stated = Path("again/privacy.txt").read_text()
    assert "gives up any protection" in stated
    together = re.search(r"a training row at most ε = ([\d.]+)", stated)
    assert float(together[1]) == pytest.approx(8 + again, abs=0.02)


def test_plan_shows_what_is_left_for_one_run(tiny, runs, drawing, call, tmp_path):
    (tmp_path / "s.json").write_text(json.dumps(tiny | {"space": {"method": "dpsgd", "B": 256}}))
    assert re.search(r"Total ε +8, .*\nε of one run +\d", call("plan", "s.json"))
    least, most = json.loads(call("plan", "s.json", "--json"))["private"]["run_epsilon"]
    drawing({})
    config = yaml.safe_load(tuner.run("s.json", "out", progress=False).export(8))
    assert least == most == config["expect"]["epsilon"] < 8


def test_an_interrupt_releases_nothing_and_the_folder_is_closed(tiny, runs, monkeypatch, tmp_path):
    def interrupted(space, mean, real=search.configs):
        yield next(real(space, mean))
        raise KeyboardInterrupt

    monkeypatch.setattr(search, "configs", interrupted)
    with pytest.raises(KeyboardInterrupt):
        tuner.run(tiny, tmp_path, progress=False)
    assert tuner.load(tmp_path).results.empty
    assert not (tmp_path / "model").exists()
    assert outcome_text(Records(tmp_path), "d2p2").startswith("The search was stopped")
    assert "stopped before its end" in (tmp_path / "dashboard.html").read_text()
    with pytest.raises(UserError, match="cannot resume"):
        tuner.run(tiny, tmp_path, progress=False)
    assert len(runs) == 1


def test_a_submitted_search_is_not_stopped_by_a_slip(tiny, call, monkeypatch, tmp_path):
    job = SimpleNamespace(status=SimpleNamespace(value="RUNNING"), message="", start_time=0)
    server = SimpleNamespace(
        submit_job=lambda **submitted: vars(job).update(submitted),
        list_jobs=lambda: [job] * hasattr(job, "metadata"),
        get_job_info=lambda _: job,
        get_job_logs=lambda _: "",
        stop_job=lambda _: setattr(job.status, "value", "STOPPED"),
    )
    monkeypatch.setattr(client, "job_server", lambda _: nullcontext(client.Jobs(server, "URL")))
    (tmp_path / "s.json").write_text(json.dumps(tiny))
    call("submit", "s.json", "--wait", 0)
    assert "add --discard" in call("stop", status=2)
    assert job.status.value == "RUNNING"
    assert "has stopped" in call("stop", "--discard")


def test_a_failure_on_the_rows_ends_the_search_and_is_not_quoted(tiny, runs, tmp_path):
    model = failing(tmp_path, "raise KeyError('patient Jones')")
    with pytest.raises(UserError, match=r"KeyError \(net.py, line 6\)(.|\n)*Nothing was released") as caught:
        tuner.run(tiny | {"model": model}, tmp_path / "out", progress=False)
    assert "Jones" not in f"{caught.value}{files(tmp_path / 'out')}"
    assert not (tmp_path / "out/model").exists()


def test_a_config_that_cannot_be_built_counts_as_the_worst_run(tiny, runs, drawing, tmp_path):
    drawing({"model.width": "wide"}, {"lr": 0.123})
    values = tiny | {"model": "mlp", "space": {"B": 512, "model.width": [8]}}
    assert tuner.run(values, tmp_path, progress=False).results["lr"].tolist() == [0.123]
    assert runs[0].fault


def test_a_search_with_no_model_has_still_spent_its_budget(tiny, runs, tmp_path):
    values = tiny | {"space": {"B": 64, "lr": 1e300}}
    with pytest.raises(UserError, match="diverged"):
        tuner.run(values, tmp_path, progress=False)
    with pytest.raises(UserError, match="costs its whole ε again"):
        tuner.run(values, tmp_path, progress=False)


def test_runs_may_not_share_weights(tiny, runs, tmp_path):
    model = factory(tmp_path, "net = nn.Sequential(nn.Flatten(), nn.Linear(64, 10))\nbuild = lambda: net\n")
    with pytest.raises(UserError, match="reuses weights"):
        tuner.run(tiny | {"model": model}, tmp_path / "out", progress=False)


@pytest.mark.long
def test_on_ray_a_lost_run_is_run_again_and_workers_are_silent(tiny, drawing, tmp_path, capfd, monkeypatch):
    marker = str(tmp_path / "died")
    noisy = "print('chatter', flush=True); os.write(2, b'chatter')"
    model = failing(tmp_path, f"{noisy}; os.path.exists({marker!r}) or (os.mkdir({marker!r}), os._exit(1))")
    seen, logged = [], []

    def watched(outcomes):
        import ray

        seen.extend(outcomes)
        logs = Path(ray._private.worker.global_worker.node.get_logs_dir_path())
        logged.extend(content for name, content in files(logs).items() if name.startswith("worker-"))
        return best_of(seen)

    monkeypatch.setattr(search, "best_of", watched)
    drawing({"lr": 0.1}, {"lr": 0.2}, {"lr": 0.3})
    monkeypatch.chdir(tmp_path)
    (tmp_path / "tuner.py").write_text("raise SystemExit")
    sweep = tuner.run(tiny | {"model": model}, tmp_path / "out", parallel=1)
    assert Path(marker).exists()
    assert sorted(outcome.params["lr"] for outcome in seen) == [0.1, 0.2, 0.3]
    assert sweep.results["val_accuracy"].item() == max(outcome.scores["accuracy"] for outcome in seen)
    assert logged
    assert b"chatter" not in b"".join(logged)
    printed = capfd.readouterr()
    assert not printed.out
    assert printed.err.rstrip().endswith("`d2p2 plan` shows them.")
