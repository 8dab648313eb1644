"""MkDocs hooks that bring files from outside docs/ into the site.

Links are written for the repository, so that they work on a forge. These hooks point each one at the place
that its file has in the site.
"""

import posixpath
import re
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page

ROOT = Path(__file__).parents[1]
# Each file's path in the repository, and its path in the site. A link to any other file outside docs/ fails
# the strict build.
OUTSIDE = {
    "README.md": "index.md",
    "CONTRIBUTING.md": "CONTRIBUTING.md",
    "examples/README.md": "examples/README.md",
    "examples/recompute_epsilon.py": "examples/recompute_epsilon.py",
}
_RELATIVE_LINK = re.compile(r"(?<=\]\()[\w./-]+(?=[#)])")


def on_files(files: Files, config: MkDocsConfig) -> Files:
    for source, place in OUTSIDE.items():
        files.append(File.generated(config, place, abs_src_path=str(ROOT / source)))
    return files


def on_page_markdown(markdown: str, page: Page, config: MkDocsConfig, files: Files) -> str:
    place = page.file.src_uri
    sources = {in_site: source for source, in_site in OUTSIDE.items()}
    folder = posixpath.dirname(sources.get(place, f"docs/{place}"))

    def relink(link: re.Match[str]) -> str:
        target = posixpath.normpath(posixpath.join(folder, link[0]))
        in_site = OUTSIDE.get(target, target.removeprefix("docs/"))
        return posixpath.relpath(in_site, posixpath.dirname(place) or ".")

    # A forge needs a bar escaped even inside a table's code. MkDocs would show the backslash.
    return _RELATIVE_LINK.sub(relink, markdown).replace(r"\|", "|")
