"""The reading commands and the server, on a fit's folder."""

import json
import shutil
import subprocess
import sys

import pytest
from starlette.testclient import TestClient

import tuner
from tests.fits import SECRET, killed, ledger_lines, lines_before_the_model
from trainables.errors import UserError
from tuner.server.access import Access
from tuner.server.app import application


def client_of(root):
    return TestClient(application(root, Access.on("127.0.0.1", None)), base_url="http://localhost:8642")


def test_rows_have_their_intervals_and_the_total(call, fits):
    rows = json.loads(call("results", fits.tuned, "--json"))
    assert [row["final"] for row in rows] == [False, False, False, True]
    for row in rows:
        assert row["score_low"] < row["val_accuracy"] < row["score_high"]
        assert row["epsilon"] < row["total_epsilon"] == 4
        assert row["train_loss"] is None
    (best,) = json.loads(call("front", fits.tuned, "--json"))
    metrics = json.loads((fits.tuned / "model/metrics.json").read_text())
    assert (best["val_accuracy"], best["composed_epsilon"]) == (metrics["score"], 4)
    for command in ("results", "front"):
        assert call(command, fits.tuned).count("is within ε = 4 at δ = 1e-05") == 1


def test_a_trial_is_never_offered_as_the_model(call, fits, tmp_path):
    early = killed(fits.tuned, tmp_path / "early", lines_before_the_model(fits.tuned))
    assert json.loads(call("front", early, "--json")) == []
    assert len(json.loads(call("results", early, "--json"))) == 3
    assert "run it again" in call("results", early)
    assert "was stopped" in call("front", fits.stopped)
    assert json.loads(call("results", fits.stopped, "--json")) == []


def test_what_makes_no_sense_for_a_fit_is_refused(call, fits, tmp_path):
    assert "d2p2 predict" in call("export", fits.tuned, "--epsilon", 8, "--out", "best.yaml", status=2)
    assert "d2p2 spent" in call("dashboard", fits.tuned, fits.untuned, status=2)
    assert list(tmp_path.iterdir()) == []
    with pytest.raises(UserError, match="is a fit"):
        _ = tuner.load(fits.tuned).plot


def test_the_study_has_the_trials_and_the_tables_have_no_times(fits):
    fitted = tuner.load(fits.tuned)
    assert [trial.value for trial in fitted.study.trials] == list(fitted.results["val_accuracy"][:3])
    assert fitted.trials[["seconds", "started", "ended"]].isna().all(axis=None)


def test_the_server_lists_a_fit_with_its_total(call, fits):
    client = client_of(fits.root)
    keys = ("id", "state", "trials", "total_epsilon", "updated")
    assert [tuple(map(each.get, keys)) for each in client.get("/api/v1/sweeps").json()] == [
        ("stopped", "interrupted", 0, 2, None),
        ("tuned", "finished", 3, 4, None),
        ("untuned", "finished", 0, 3, None),
    ]
    for route in ("results", "front"):
        expected = json.loads(call(route, fits.tuned, "--json"))
        assert client.get(f"/api/v1/{route}?sweep=tuned").json() == expected


def test_no_answer_has_a_path_or_anything_of_the_owners(fits):
    client = client_of(fits.root)
    hidden = [
        SECRET,
        str(fits.root),
        json.loads((fits.tuned / "owner-only/fingerprints.json").read_text())[0],
    ]
    for address, status in {
        "/": 200,
        "/view?sweep=tuned": 200,
        "/page/fit?sweep=tuned": 200,
        "/api/v1/results?sweep=tuned&format=csv": 200,
        "/api/v1/front?sweep=tuned": 200,
        "/api/v1/export?sweep=tuned&epsilon=8": 404,
        "/view?sweep=tuned&sweep=untuned": 400,
        "/page/contents?sweep=tuned": 400,
        "/page/curves?sweep=tuned&trial=0": 400,
        "/view?sweep=tuned/owner-only": 404,
        "/tuned/owner-only/errors.txt": 404,
    }.items():
        response = client.get(address)
        assert response.status_code == status, address
        assert not [text for text in hidden if text in response.text], address


def test_a_folder_inside_owner_only_is_not_served(fits, tmp_path):
    inside = killed(fits.tuned, tmp_path / "fit/owner-only/backup", None)
    (tmp_path / "link").symlink_to(inside)
    client = client_of(tmp_path)
    assert client.get("/api/v1/sweeps").json() == []
    for name in ("fit/owner-only/backup", "link"):
        assert client.get("/api/v1/results", params={"sweep": name}).status_code == 404


@pytest.mark.long
def test_the_server_follows_a_fit_from_its_first_event_to_its_last(fits, tmp_path):
    client, versions = client_of(tmp_path), [""]
    for lines in range(1, len(ledger_lines(fits.tuned)) + 1):
        killed(fits.tuned, tmp_path / "fit", lines)
        news = client.get("/page/fit", params={"sweep": "fit", "since": versions[-1]}).json()
        versions.append(news["version"])
    assert "Finished" in news["fragments"]["opening"]
    assert client.get("/page/fit", params={"sweep": "fit", "since": versions[-1]}).status_code == 204


@pytest.mark.long
def test_a_published_copy_gives_the_same_page_without_torch_or_ray(fits, tmp_path):
    copy = shutil.copytree(
        fits.tuned, tmp_path / "copy", ignore=shutil.ignore_patterns("owner-only", "*.html")
    )
    script = (
        "import sys; from tuner.cli.app import app\n"
        "for command in ('results', 'front', 'dashboard', 'spent'):\n"
        "    app([command, sys.argv[1]], standalone_mode=False)\n"
        "assert not {'torch', 'ray'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", script, copy], check=True, capture_output=True)
    assert (copy / "dashboard.html").read_bytes() == (fits.tuned / "dashboard.html").read_bytes()
