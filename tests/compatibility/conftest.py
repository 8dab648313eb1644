import shutil
from pathlib import Path

import pytest


@pytest.fixture
def released(tmp_path):
    """A copy of what commit 00c3940 wrote. The stored files have /FOLDER where their own folder stood."""
    shutil.copytree(Path(__file__).parent / "format-1", tmp_path, dirs_exist_ok=True)
    for name in ("sweep/sweep.json", "private/sweep.json", "exported.yaml"):
        path = tmp_path / name
        path.write_text(path.read_text("utf-8").replace("/FOLDER", str(tmp_path)), "utf-8")
    return tmp_path
