"""A contributor makes the changes that CONTRIBUTING.md shows, and then runs its sweep."""

import io
import re
import shutil

import pandas as pd
import pytest

from tests.manual.code_names import PACKAGES
from tests.manual.pages import ROOT, blocks, commands

PAGE = "CONTRIBUTING.md"


def apply(diff, root):
    """Make a diff's change to each file that a `--- path` line names."""
    for part in re.split(r"^--- ", diff, flags=re.MULTILINE)[1:]:
        path, *lines = part.splitlines(keepends=True)
        before = "".join(line[1:] for line in lines if not line.startswith("+"))
        after = "".join(line[1:] for line in lines if not line.startswith("-"))
        file = root / path.strip()
        source = file.read_text(encoding="utf-8")
        assert source.count(before) == 1, f"Update the example in {PAGE} to fit {path}"
        file.write_text(source.replace(before, after), encoding="utf-8")


@pytest.mark.long
def test_the_worked_examples_add_a_model_a_metric_and_a_setting(d2p2, tmp_path, monkeypatch):
    for package in PACKAGES:
        shutil.copytree(ROOT / package, tmp_path / package, ignore=shutil.ignore_patterns("__pycache__"))
    for _, diff in blocks(PAGE, "diff"):
        apply(diff, tmp_path)
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))

    run, results = commands(blocks(PAGE, "console")[-1][1])
    assert "tanh-mlp" in d2p2(*run[1:], cwd=tmp_path).stderr
    rows = pd.read_csv(io.StringIO(d2p2(*results[1:], cwd=tmp_path).stdout))

    assert rows["trial"].nunique() == 4
    assert rows["max_weight"].isin([0.25, 0.5]).all()
    assert (rows["val_worst_recall"] <= rows["val_balanced_accuracy"]).all()
    assert "worst recall" in (tmp_path / "runs/trial/dashboard.html").read_text(encoding="utf-8")
    exported = d2p2("export", "runs/trial", "--epsilon", 8, cwd=tmp_path).stdout
    assert re.search(r"^max_weight: 0\.2?5$", exported, re.MULTILINE)
