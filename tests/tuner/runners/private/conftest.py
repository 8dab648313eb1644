import pytest

from tuner.runners.private import search


@pytest.fixture
def tiny():
    return {
        "dataset": "digits",
        "search": "private",
        "epsilon": 8,
        "trials": 3,
        "epochs": 2,
        "space": {"B": [256, 512], "lr": {"low": 0.1, "high": 1}},
    }


@pytest.fixture
def drawing(monkeypatch):
    """Fixes the number of runs, and any settings of each."""

    def fix(*changes):
        real = search.configs
        monkeypatch.setattr(search, "configs", lambda space, _: (next(real(space, 1)) | c for c in changes))

    return fix
