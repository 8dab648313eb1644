"""What the manual names exists: its links, keys, commands, options, paths and Python names."""

import ast
import re

import pytest
import typer.main
import yaml

from search_spaces.document import Document
from search_spaces.sources import open_sweep
from search_spaces.sweep_file import SweepFile
from tests.manual.code_names import PACKAGES, missing_from
from tests.manual.pages import PAGES, README, ROOT, blocks, code_of, commands, prose_of, spans, text_of
from tuner.cli.app import app

COMMANDS = typer.main.get_command(app).commands
SHOWN = {name: command for name, command in COMMANDS.items() if not command.hidden}
OPTION = re.compile(r"(?<![\w-])--\w[\w-]*")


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
    assert all(f"]({page})" in text_of(README) for page in PAGES if page != README)
    languages = {language for page in PAGES for language, _ in blocks(page)}
    assert languages == {"sh", "python", "yaml", "console", "diff"}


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
            # The contributors' sweep needs their changes. test_contributing.py runs it with them.
            if given.get("sweep") and page != "CONTRIBUTING.md":
                open_sweep(given["sweep"]).override(given["settings"] or []).validate(SweepFile)
        elif program == "python":
            source = (ROOT / arguments[0]).read_text(encoding="utf-8")
            assert all(f'"{word}"' in source for word in arguments if word.startswith("--"))
        elif program == "make":
            assert re.search(rf"^{arguments[0]}:", text_of("Makefile"), re.MULTILINE)
        else:
            assert program in ("export", "curl", "pytest")


def test_every_command_and_key_is_in_the_manual():
    # A span counts for its first word, as `run [SWEEP]` does for `run`.
    named = {re.split(r"[\s:]", span)[0] for page in PAGES for span in spans(page)}
    assert {*SHOWN, *SweepFile.model_fields} - named == set()


def test_every_option_is_in_the_manual():
    named = {option for page in PAGES for code in code_of(page) for option in OPTION.findall(code)}
    options = {max(param.opts, key=len) for command in SHOWN.values() for param in command.params}
    assert {option for option in options if option.startswith("--")} - named == set()


@pytest.mark.parametrize("page", PAGES)
def test_the_commands_and_options_in_prose_exist(page):
    scripts = "".join(path.read_text(encoding="utf-8") for path in ROOT.glob("benchmarks/*.py"))
    known = {option for command in COMMANDS.values() for param in command.params for option in param.opts}
    known |= {"--help", "--build-arg", *re.findall(r'"(--[\w-]+)"', scripts)}
    for span in spans(page):
        words = span.removeprefix("d2p2 ").split()
        if words[0] in COMMANDS:
            own = {option for param in COMMANDS[words[0]].params for option in param.opts}
            assert set(OPTION.findall(span)) <= own | {"--help"}, span
        else:
            assert not re.match(r"d2p2 \w", span), span
            assert set(OPTION.findall(span)) <= known, span


@pytest.mark.parametrize("page", PAGES)
def test_paths_and_python_names_exist(page):
    assert [name for code in code_of(page) for name in missing_from(code)] == []


@pytest.mark.parametrize(
    ("right", "wrong"),
    [
        ("tuner.load", "tuner.loa"),
        ("tuner.Sweep.front", "tuner.Sweep.fronts"),
        ("tuner.cli:main", "tuner.cli:mai"),
        ("trainables.training.mechanism", "trainables.mechanism"),
        ("from trainables import Speed, RunConfig", "from trainables import Speed, Run"),
        ("tuner/search/", "tuner/sear"),
        ("python benchmarks/step.py --parts noise", "python benchmarks/ste.py --parts noise"),
        ("trainables/training/trainer.py", "trainer.py"),
    ],
)
def test_a_name_that_is_nearly_right_is_caught(right, wrong):
    assert missing_from(right) == []
    assert len(missing_from(wrong)) == 1


def test_the_api_reference_has_every_public_name():
    entries = re.findall(r"^::: (\S+)", text_of("docs/api.md"), re.MULTILINE)
    public = set()
    for file in (file for package in PACKAGES for file in (ROOT / package).rglob("__init__.py")):
        module = ".".join(file.parent.relative_to(ROOT).parts)
        for names in re.findall(r"^__all__ = (\[.*?\])", file.read_text(encoding="utf-8"), re.M | re.S):
            public.update(f"{module}.{name}" for name in ast.literal_eval(names))
    listed_under_trainables = {"trainables.gradients.clipped_sum", "trainables.gradients.replace_batchnorm"}
    assert public - set(entries) == listed_under_trainables
