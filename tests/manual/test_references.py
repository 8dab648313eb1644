"""What the manual names exists: its links, keys, commands and options."""

import re

import pytest
import typer.main
import yaml

from search_spaces.document import Document
from search_spaces.sources import open_sweep
from search_spaces.sweep_file import SweepFile
from tests.manual.pages import PAGES, README, ROOT, blocks, commands, prose_of, text_of
from tuner.cli.app import app

COMMANDS = typer.main.get_command(app).commands


def anchors(page):
    titles = re.findall(r"^#+ (.*)", prose_of(page), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", title.lower()).replace(" ", "-") for title in titles}


@pytest.mark.parametrize("page", PAGES)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", prose_of(page)):
        target = ((ROOT / page).parent / path).resolve() if path else ROOT / page
        assert target.exists()
        assert not anchor or anchor in anchors(target)


def test_the_readme_lists_every_page_and_every_block_is_checked():
    assert all(f"]({page})" in text_of(README) for page in PAGES if page.startswith("docs/"))
    assert {language for page in PAGES for language, _ in blocks(page)} == {"sh", "python", "yaml", "console"}


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "yaml")])
def test_yaml_is_a_sweep_file_or_a_part_of_one(page):
    for _, code in blocks(page, "yaml"):
        values = {"dataset": "digits"} | yaml.safe_load(code)
        assert Document.of(values, page).validate(SweepFile).model_fields_set >= set(values)


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "console")])
def test_commands_that_are_not_run_are_still_well_formed(page, monkeypatch):
    monkeypatch.chdir(ROOT)
    for program, *arguments in (words for _, code in blocks(page, "console") for words in commands(code)):
        if program == "d2p2":
            given = COMMANDS[arguments[0]].make_context(arguments[0], arguments[1:]).params
            if given.get("sweep"):
                open_sweep(given["sweep"]).override(given["settings"] or []).validate(SweepFile)
        elif program == "python":
            source = (ROOT / arguments[0]).read_text(encoding="utf-8")
            assert all(f'"{word}"' in source for word in arguments if word.startswith("--"))
        else:
            assert program in ("export", "curl", "pytest")


def test_every_command_option_and_key_is_in_the_manual():
    manual = "".join(map(text_of, PAGES))
    shown = {name: command for name, command in COMMANDS.items() if not command.hidden}
    options = {max(param.opts, key=len) for command in shown.values() for param in command.params}
    wanted = [*(f"`{name}" for name in (*shown, *SweepFile.model_fields)), *options]
    assert [name for name in wanted if name[0] in "`-" and name not in manual] == []
