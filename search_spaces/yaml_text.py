"""Parse YAML or JSON, in any usual encoding, into plain values and the line of each.

PyYAML follows YAML 1.1, where `1e-5` is text, `010` is eight, `no` is false and a repeated key wins in
silence. So PyYAML only parses here, and the values are made by YAML 1.2's rules.
"""

import codecs
import re
from collections.abc import Iterator
from itertools import pairwise
from pathlib import Path
from typing import Any

import yaml

from trainables.errors import UserError

MAX_BYTES = 1_000_000
MAX_DEPTH = 32
MAX_VALUES = 100_000  # with aliases expanded

Key = tuple[str | int, ...]

_BYTE_ORDER_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
_LINE_START = re.compile(r"^[ \xa0]*(?:[\w.]+:\xa0+)?", re.MULTILINE)
_WORDS = {"": None, "~": None, "null": None, "true": True, "false": False}
_INTEGER = re.compile(r"[-+]?(0|[1-9][0-9]{0,99})")
_FLOAT = re.compile(r"[-+]?(\.[0-9]+|(0|[1-9][0-9]*)\.[0-9]*|[0-9]+(?=[eE]))([eE][-+]?[0-9]+)?")


def read_text(path: Path) -> str:
    try:
        with path.open("rb") as file:
            raw = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise UserError(f"{path} cannot be read: {error.strerror}. Check the path.") from None
    if len(raw) > MAX_BYTES:
        raise UserError(
            f"{path} is larger than {MAX_BYTES:,} bytes. Is it data? Name data under dataset.path."
        )
    unmarked = "utf-16-le" if raw[1:2] == b"\0" else "utf-16-be" if raw[:1] == b"\0" else "utf-8-sig"
    try:
        return raw.decode(next((name for mark, name in _BYTE_ORDER_MARKS if raw.startswith(mark)), unmarked))
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        raise UserError(f"{path}, line {line}: this is not UTF-8 text. Save the file as UTF-8.") from None


def parse(text: str, source: str) -> tuple[Any, dict[Key, int]]:
    """The value that `text` holds, and the line of everything in it."""
    text = text.rstrip("\x1a")  # the end-of-file mark of DOS tools
    # Text pasted from a web page has no-break spaces, which YAML takes neither for indentation nor for a gap.
    text = _LINE_START.sub(lambda start: start[0].replace("\xa0", " "), text)
    if text.lstrip().startswith("{"):
        text = text.replace("\t", " ")  # JSON may be indented with tabs, and YAML may not
    builder = _Builder(source)
    try:
        builder.check_depth(text)
        roots = [root for root in yaml.compose_all(text, Loader=yaml.BaseLoader) if root.value != ""]
    except yaml.MarkedYAMLError as error:
        mark = error.problem_mark or error.context_mark
        advice = "Check the indentation, and put quotes around text that holds a colon or brackets."
        if "'\\t'" in str(error.problem):
            advice = "Use spaces, not tabs."
        elif "escape" in str(error.problem) + str(error.context):
            advice = "Put a path with backslashes in single quotes."
        raise UserError(f"{source}, line {mark.line + 1 if mark else 1}: {error.problem}. {advice}") from None
    except yaml.reader.ReaderError as error:
        line = text.count("\n", 0, error.position) + 1
        raise UserError(f"{source}, line {line}: there is a control character here. Remove it.") from None
    if len(roots) > 1:
        raise builder.error(roots[1], "a second document starts here. Keep one to a file.")
    return (builder.value(roots[0], ()) if roots else None), builder.lines


class _Builder:
    def __init__(self, source: str) -> None:
        self._source, self._count = source, 0
        self.lines: dict[Key, int] = {}

    def error(self, at: Any, message: str) -> UserError:
        return UserError(f"{self._source}, line {at.start_mark.line + 1}: {message}")

    def check_depth(self, text: str) -> None:
        """Refuse on the stream of events, before PyYAML's recursive composer meets the nesting."""
        depth = 0
        for event in yaml.parse(text, Loader=yaml.BaseLoader):
            depth += isinstance(event, yaml.CollectionStartEvent) - isinstance(event, yaml.CollectionEndEvent)
            self._check_limits(event, depth)
        self._count = 0

    def value(self, node: yaml.Node, key: Key, depth: int = 0) -> Any:
        self._check_limits(node, depth)
        if not node.tag.startswith("tag:yaml.org,2002:") or "python" in node.tag:
            raise self.error(node, f"the tag {node.tag} is not supported. Write a plain value.")
        if isinstance(node, yaml.ScalarNode):
            return _scalar(node)
        if isinstance(node, yaml.SequenceNode):
            self._check_commas(node)
            return [self.value(item, (*key, i), depth + 1) for i, item in enumerate(node.value)]
        mapping = {}
        for name, child in self._pairs(node, depth):
            self.lines[*key, name.value.strip()] = name.start_mark.line + 1
            mapping[name.value.strip()] = self.value(child, (*key, name.value.strip()), depth + 1)
        return mapping

    def _pairs(self, node: yaml.Node, depth: int) -> Iterator[tuple[yaml.Node, yaml.Node]]:
        """A mapping's entries, after any that `<<` merges in, so that its own win."""
        self._check_limits(node, depth)
        if not isinstance(node, yaml.MappingNode):
            raise self.error(node, "only a mapping can be merged with <<. Remove the merge.")
        seen: dict[str, int] = {}
        for name, child in node.value:
            if not isinstance(name, yaml.ScalarNode):
                raise self.error(name, "a key must be a plain name. Check the brackets and indentation.")
            key = name.value.strip()
            if key in seen:
                raise self.error(name, f"{name.value} is also set on line {seen[key]}. Keep one.")
            seen[key] = name.start_mark.line + 1
            if name.value == "<<":
                for merged in reversed(child.value) if isinstance(child, yaml.SequenceNode) else [child]:
                    yield from self._pairs(merged, depth + 1)
        yield from (pair for pair in node.value if pair[0].value != "<<")

    def _check_limits(self, at: Any, depth: int) -> None:
        self._count += 1
        if depth > MAX_DEPTH:
            raise self.error(at, f"this nests more than {MAX_DEPTH} deep. Flatten it, or remove the alias.")
        if self._count > MAX_VALUES:
            raise self.error(at, f"the file expands to more than {MAX_VALUES:,} values. Shorten it.")

    def _check_commas(self, node: yaml.SequenceNode) -> None:
        """In `[256, 1,024]` or `[1,5, 2,5]`, a comma with no space is part of a number to its writer."""
        gaps = [(b.start_mark.index - a.end_mark.index, a, b) for a, b in pairwise(node.value)]
        for gap, a, b in gaps:
            digits = gap == 1 and str(a.value).isdigit() and str(b.value).isdigit()
            if digits and (any(other > 1 for other, _, _ in gaps) or b.value.startswith("0")):
                raise self.error(
                    a,
                    f"is {a.value},{b.value} one number or two? Write one number with a decimal point and no "
                    "thousands separator, or put a space after the comma.",
                )


def _scalar(node: yaml.ScalarNode) -> Any:
    # JSON writes a character outside the basic plane as two escapes.
    text = node.value.encode("utf-16", "surrogatepass").decode("utf-16", "replace")
    if node.style:
        return text
    text = text.strip()
    if _INTEGER.fullmatch(text):
        return int(text)
    return float(text) if _FLOAT.fullmatch(text) else _WORDS.get(text.lower(), text)
