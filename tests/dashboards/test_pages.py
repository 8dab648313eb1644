"""What tuner.pages lets into a page, and what it says of a sweep's state."""

import shlex
import subprocess
import sys

import pytest

from tuner.reports.pages import write_dashboard
from tuner.reports.redaction import without_folders
from tuner.results.liveness import state_of
from tuner.results.records import Records


def test_a_page_holds_no_seed_fingerprint_or_folder(scripted, tmp_path):
    sweep = scripted(seed=987654321987, fingerprint="c0ffee5ca1ab1e", warm_start=str(tmp_path / "earlier"))
    sweep.trial([(1, 0.5)])
    sweep.trial(status="failed", error=f'File "{tmp_path}/my_model.py", line 3')
    write_dashboard([Records(sweep.folder)], tmp_path / "page.html")
    page = (tmp_path / "page.html").read_text("utf-8")
    assert "my_model.py" in page
    assert [secret for secret in ("987654321987", "c0ffee5ca1ab1e", tmp_path.name) if secret in page] == []


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("/home/me/data/rows.csv: no such file", "…/rows.csv: no such file"),
        ("cannot open '/home/my name/a b/rows.csv'", "cannot open '…/rows.csv'"),
        ("in (/srv/a/b.py:3) and path=/srv/c.py", "in (…/b.py:3) and path=…/c.py"),
        (r"C:\Users\me\rows.csv is open", r"…\rows.csv is open"),
        ("file:///home/me/x", "file://…/x"),
        ("n/B is 3 / 4; see https://example.org/a/b or data/raw/rows.csv", None),
    ],
)
def test_absolute_paths_lose_their_folders(text, expected):
    assert without_folders(text) == (expected or text)


@pytest.mark.parametrize("name", ["plain", "it's $HOME; ok", "--help"])
def test_the_command_names_the_folder_from_where_the_page_was_made(scripted, tmp_path, monkeypatch, name):
    sweep = scripted(name)
    for place in (tmp_path, sweep.folder.parent, sweep.folder):
        monkeypatch.chdir(place)
        _, _, folder = shlex.split(sweep.view().export_command)
        assert not folder.startswith(("/", "-"))
        assert (place / folder).samefile(sweep.folder)


@pytest.mark.parametrize(
    ("reason", "status", "state"),
    [
        ("patience", "complete", "finished"),
        ("interrupted", "running", "interrupted"),
        ("failed", "complete", "failed"),
        ("trials", "failed", "failed"),
    ],
)
def test_a_stopped_sweeps_state(scripted, reason, status, state):
    sweep = scripted()
    sweep.trial(status=status)
    sweep.stop(reason)
    assert sweep.view().state.name == state


def test_a_killed_driver_shows_as_silence_that_outlasts_its_epochs(scripted):
    sweep = scripted()
    sweep.trial([(1, 0.5)], status="running")
    history = Records(sweep.folder).history
    assert [state_of(history, history.updated + wait).name for wait in (60, 600)] == ["running", "silent"]
    rows = history.trials[0].rows
    rows[0] = rows[0]._replace(seconds=500)
    assert [state_of(history, history.updated + wait).name for wait in (600, 6000)] == ["running", "silent"]


def test_pages_and_the_server_import_neither_torch_nor_ray(real, tmp_path):
    script = """
import sys, tuner.server.listening
from tuner.cli.app import app
app(["dashboard", sys.argv[1], "--out", sys.argv[2]], standalone_mode=False)
print(sorted({"torch", "ray", "dashboards"} & set(sys.modules)))
"""
    done = subprocess.run(
        [sys.executable, "-c", script, real.folder, tmp_path / "page.html"],
        capture_output=True,
        text=True,
        check=True,
    )
    assert done.stdout.splitlines()[-1] == "['dashboards']"
