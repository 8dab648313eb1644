"""Find the paths and dotted names in a page, and say which of them the repository lacks."""

import re
from functools import cache

import griffe

from tests.manual.pages import ROOT

PACKAGES = ("dashboards", "search_spaces", "trainables", "tuner")
FOLDERS = (*PACKAGES, ".ci", "benchmarks", "docker", "docs", "examples", "tests")

_PATH = re.compile(rf"(?<![\w./-])(?:{'|'.join(map(re.escape, FOLDERS))})/[\w./-]*")
# A reader's own file is always named with its function, as in `my_model.py:build`, so it does not match.
_SOURCE_FILE = re.compile(r"[\w./-]*\w\.(?:py|c)")
_DOTTED = re.compile(rf"(?<![\w./-])(?:{'|'.join(PACKAGES)})(?:[.:]\w+)+")
_FROM_IMPORT = re.compile(rf"^from ((?:{'|'.join(PACKAGES)})[\w.]*) import (.+)$", re.MULTILINE)


@cache
def _packages():
    """The packages' members, read from their source, so that neither torch nor Ray is imported."""
    loader = griffe.GriffeLoader(search_paths=[ROOT], allow_inspection=False)
    for package in PACKAGES:
        loader.load(package)
    return loader.modules_collection


def name_exists(dotted):
    try:
        found = _packages()[dotted.replace(":", ".")]
        return not found.is_alias or found.final_target is not None
    except (KeyError, griffe.AliasResolutionError):
        return False


def missing_from(code):
    """The paths and dotted names in one piece of code that do not exist. Paths start at the root."""
    paths = {path.rstrip(".") for path in _PATH.findall(code)}
    if _SOURCE_FILE.fullmatch(code):
        paths.add(code)
    names = set(_DOTTED.findall(code))
    for module, imported in _FROM_IMPORT.findall(code):
        names.update(f"{module}.{name.split()[0]}" for name in imported.split(","))
    lost_paths = [path for path in paths if not (ROOT / path).exists()]
    return sorted(lost_paths + [name for name in names if not name_exists(name)])
