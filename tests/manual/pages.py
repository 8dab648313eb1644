"""The manual's pages, and the code blocks in them."""

import re
import shlex
from pathlib import Path

ROOT = Path(__file__).parents[2]
README = "README.md"
DOCS = sorted(f"docs/{path.name}" for path in ROOT.glob("docs/*.md"))
PAGES = [README, "CONTRIBUTING.md", "examples/README.md", *DOCS]
_BLOCK = re.compile(r"^```(\w*)\n(.*?)^```$", re.MULTILINE | re.DOTALL)


def text_of(page):
    return (ROOT / page).read_text(encoding="utf-8")


def prose_of(page):
    return _BLOCK.sub("", text_of(page))


def blocks(page, *languages):
    return [block for block in _BLOCK.findall(text_of(page)) if not languages or block[0] in languages]


def spans(page):
    """The code between backticks in a page's prose."""
    return re.findall(r"`([^`]+)`", prose_of(page))


def code_of(page):
    """Every piece of code in a page: its spans, its blocks, and the names of its API entries."""
    entries = re.findall(r"^::: (\S+)", text_of(page), re.MULTILINE)
    return [*spans(page), *(code for _, code in blocks(page)), *entries]


def commands(code):
    lines = code.replace("\\\n", " ").splitlines()
    return [words for line in lines if (words := shlex.split(line, comments=True))]
