"""Read a text file in any encoding, packed or not, as UTF-8."""

import codecs
import mmap
import re
from pathlib import Path

import charset_normalizer
import numpy as np
import pyarrow as pa

from trainables.basics.spelling import shortened
from trainables.datasets.files import check_size
from trainables.datasets.tables.containers import is_packed, unpacked
from trainables.errors import UserError

# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
NOT_TEXT = {
    b"PK\x03\x04": "an archive within another. Unpack it",
    b"\xd0\xcf\x11\xe0": "an Excel workbook of the old kind. Save the sheet as .xlsx or CSV",
    b"\x93NUMPY": "a single NumPy array. Save inputs and labels together with numpy.savez(path, x=…, y=…)",
    b"\x80\x04": "a pickle, which could run any code. Save the table as CSV or Parquet",
    b"\x80\x05": "a pickle, which could run any code. Save the table as CSV or Parquet",
}
# Bytes that Western text in Windows-1252 almost never has, and runs of non-Latin letters.
NOT_WESTERN = re.compile(rb"[\x81-\x84\x86-\x89\x8b\x8d-\x90\x98\x9b\x9d\x9f]|[\x80-\xff]{4}")

Text = bytes | mmap.mmap


def read_utf8(path: Path, encoding: str | None) -> tuple[Text, list[str]]:
    """The file's text, which may begin with a byte-order mark, and any warnings."""
    check_size(path.name, path.stat().st_size)
    if encoding in (None, "utf-8") and not is_packed(path) and (mapped := _mapped(path)):
        return mapped, []
    warnings: list[str] = []
    content = unpacked(path, warnings)
    _check_is_text(path, content)
    encoding = _evident_encoding(content) or encoding
    if encoding:
        content = _transcoded(path, content, encoding)
    elif not _is_utf8(content):
        content, legacy = _from_legacy(path, content)
        warnings += legacy
    if (zero := content.find(b"\0")) >= 0:
        line = content.count(b"\n", 0, zero) + 1
        raise UserError(
            f"{path.name}, line {line:,} holds a NUL byte, which text does not. Remove it, "
            "or save the table as CSV or Parquet."
        )
    return content.removesuffix(b"\x1a"), warnings


def read_lines(path: Path, encoding: str | None, notes: list[str]) -> list[bytes]:
    """The file's lines, in UTF-8 and with their ends. Each is decoded by itself, and none can raise."""
    check_size(path.name, path.stat().st_size)
    content = unpacked(path, notes)
    _check_is_text(path, content)
    encoding = _evident_encoding(content) or encoding
    if encoding and encoding.startswith(("utf-16", "utf-32")):
        content, encoding = content.decode(encoding, "replace").encode(), None
    lines = content.removeprefix(codecs.BOM_UTF8).splitlines(keepends=True)
    if encoding not in (None, "utf-8", "utf-8-sig"):
        return [
            line.rstrip(b"\r\n").decode(encoding, "replace").encode(errors="replace") + b"\n"
            for line in lines
        ]
    return lines if _is_utf8(content) else list(map(as_utf8, lines))


def as_utf8(line: bytes) -> bytes:
    try:
        return line.decode().encode()
    except UnicodeDecodeError:
        return line.decode("cp1252", "replace").encode()


def _check_is_text(path: Path, content: bytes) -> None:
    for start, kind in NOT_TEXT.items():
        if content.startswith(start):
            raise UserError(f"{path.name} is {kind}.")


def _mapped(path: Path) -> mmap.mmap | None:
    """The file itself, with no copy in memory, if it is plain UTF-8."""
    try:
        with path.open("rb") as file:
            content = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
    except (OSError, ValueError):
        return None
    return content if content.find(b"\0") < 0 and content[-1:] != b"\x1a" and _is_utf8(content) else None


def _is_utf8(content: Text) -> bool:
    ends = pa.py_buffer(np.array([0, len(content)], dtype=np.int64))
    try:
        pa.Array.from_buffers(pa.large_string(), 1, [None, ends, pa.py_buffer(content)]).validate(full=True)
    except pa.ArrowInvalid:
        return False
    return True


def _evident_encoding(content: bytes) -> str | None:
    for mark, encoding in BYTE_ORDER_MARKS.items():
        if content.startswith(mark):
            return encoding
    # With no mark, UTF-16 shows in the zero half of each Latin letter.
    for half, encoding in ((content[1:16:2], "utf-16-le"), (content[:16:2], "utf-16-be")):
        if half.count(0) >= 6 and content[:16].count(0) == half.count(0):
            return encoding
    return None


def _transcoded(path: Path, content: bytes, encoding: str) -> bytes:
    try:
        return content.decode(encoding).encode()
    except UnicodeError as error:
        line = content[: getattr(error, "start", 0)].count(b"\n") + 1
        raise UserError(
            f"{path.name}, line {line:,} is not {encoding} text. Correct dataset.encoding, "
            "or save the file as UTF-8."
        ) from None


def _from_legacy(path: Path, content: bytes) -> tuple[bytes, list[str]]:
    # Line by line, so that a byte in one training row cannot change how another is read.
    lines = content.splitlines(keepends=True)
    warnings: list[str] = []
    for index, line in enumerate(lines):
        try:
            line.decode()
        except UnicodeDecodeError:
            place = f"{path.name}, line {index + 1:,}"
            if NOT_WESTERN.search(line):
                raise UserError(
                    f"{place} is not UTF-8 text. Save the file as UTF-8, or name its encoding in "
                    f"dataset.encoding{_encoding_hint(content)}."
                ) from None
            text = line.decode("cp1252")
            lines[index] = text.encode()
            if not warnings:
                word = next(word for word in re.split(r"[,;|\t\r\n]", text) if not word.isascii())
                warnings.append(
                    f"{place} is not UTF-8, and is read as Windows-1252: {shortened(word)!r}. "
                    "If that looks wrong, set dataset.encoding."
                )
    return b"".join(lines), warnings


def _encoding_hint(content: bytes) -> str:
    best = charset_normalizer.from_bytes(content[: 2**20].rpartition(b"\n")[0] or content).best()
    return f"; it may be {best.encoding}" if best else ""
