import json
import socket
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest

import tuner.cli
from trainables.workers.health.finding import Finding


def test_the_report_has_every_check_and_names_no_place(call, tmp_path):
    printed = call("doctor")
    for check in ("versions", "driver", "compiler", "gradients", "noise", "speed", "checkpoints"):
        assert f"{check}: " in printed
    assert printed.endswith("Every check passed.\n")
    assert not any(text in printed for text in (str(tmp_path), str(Path.home()), f" {socket.gethostname()} "))
    assert not any(tmp_path.iterdir())


def test_a_failed_check_is_the_exit_status(call, capsys, monkeypatch, tmp_path):
    monkeypatch.setattr("tuner.workflows.doctor.examine", lambda: [Finding("noise", "ok", "fine")])
    (tmp_path / "file").touch()
    monkeypatch.setattr(sys, "argv", ["d2p2", "doctor", "--checkpoints", "file/inner", "--json"])
    with pytest.raises(SystemExit, match="1"):
        tuner.cli.main()
    (found,) = json.loads(capsys.readouterr().out).values()
    assert [(each["check"], each["verdict"]) for each in found] == [
        ("noise", "ok"),
        ("checkpoints", "failed"),
    ]


def test_windows_is_pointed_to_wsl(call, monkeypatch):
    monkeypatch.setattr("tuner.platforms.sys", SimpleNamespace(platform="win32"))
    assert "wsl --install" in call("doctor", status=2)
