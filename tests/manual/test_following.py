"""A reader types the README's commands into a shell, and then follows any other page from its top."""

import json
import os
import re
import runpy
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from tests.manual.pages import PAGES, README, ROOT, blocks, commands, text_of

# A sound trainer may fail one unseeded audit in twenty.
ADDED = {"audit": ("--seed", 0, "--runs", 5)}


@pytest.fixture(scope="module")
def after_readme(tmp_path_factory):
    """The reader's folder, and what each block printed."""
    folder, printed = tmp_path_factory.mktemp("reader"), []
    shutil.copytree(ROOT / "examples", folder / "examples", ignore=shutil.ignore_patterns("shapes"))
    env = os.environ | {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
    for language, code in blocks(README, "sh", "python"):
        if not code.startswith("make "):
            program = ["bash", "-ec", code] if language == "sh" else ["python", "-c", code]
            done = subprocess.run(program, cwd=folder, env=env, capture_output=True, text=True, timeout=600)
            assert done.returncode == 0, done.stderr
            printed.append(done.stdout)
    return folder, printed


@pytest.mark.long
def test_the_readme_leads_to_a_private_model(after_readme):
    folder, printed = after_readme
    assert 0 < json.loads((folder / "models/first/privacy.json").read_text())["epsilon"] <= 3
    assert (folder / "runs/first/dashboard.html").exists()
    assert len(json.loads(printed[1].replace("'", '"'))) == 5
    assert json.loads((folder / "runs/patients/model/privacy.json").read_text())["epsilon"] == 3
    assert printed[2].split("prediction,")[1].count("\n") == 6


def test_the_readmes_targets_run_the_demo_and_these_tests():
    # The demo has a test of its own, and `make test` cannot run itself.
    planned = [
        subprocess.run([*words, "--dry-run"], cwd=ROOT, capture_output=True, text=True, check=True).stdout
        for words in commands(blocks(README, "sh")[0][1])
    ]
    assert "bin/d2p2 demo" in planned[0]
    assert "bin/pytest" in planned[1]


@pytest.mark.long
def test_the_private_search_of_a_table_declares_enough(call, tmp_path):
    shutil.copytree(ROOT / "examples/table", tmp_path / "examples/table")
    (tmp_path / "private.yaml").write_text(blocks("docs/privacy.md", "yaml")[0][1])
    assert "counts with noise" in call("plan", "private.yaml")


def test_the_tutorial_quotes_what_the_calculator_prints(call):
    quoted = re.findall(r"^d2p2 (epsilon .*?) +# ε ≈ (\S+)$", text_of("docs/tutorial.md"), re.MULTILINE)
    assert quoted
    for command, epsilon in quoted:
        printed = re.match(r"ε = (\S+)", call(*command.split()))[1]
        assert f"{float(printed):.2f}" == epsilon


@pytest.mark.long
@pytest.mark.parametrize("page", [page for page in PAGES[1:] if blocks(page, "sh", "python")])
@pytest.mark.usefixtures("trials_in_process", "runs")
def test_a_pages_examples_run(page, after_readme, call, tmp_path, monkeypatch):
    shutil.copytree(after_readme[0], tmp_path, dirs_exist_ok=True)
    for file in tmp_path.glob("examples/*/sweep.yaml"):
        file.write_text(file.read_text().replace("trials: 16", "trials: 4\nrepeats: 1"))
    names = {}
    for language, code in blocks(page, "sh", "python"):
        if language == "python":
            exec(compile(code, page, "exec"), names)
            continue
        for program, *arguments in commands(code):
            if program == "d2p2":
                assert call(*arguments, *ADDED.get(arguments[0], ()))
            else:
                assert program == "python"
                monkeypatch.setattr(sys, "argv", arguments)
                runpy.run_path(arguments[0], run_name="__main__")
