"""The text of a table that is compressed, in a zip archive, or a spreadsheet."""

import bz2
import csv
import gzip
import io
import lzma
import re
import warnings
import zipfile
import zlib
from collections.abc import Callable
from datetime import datetime, time
from pathlib import Path
from typing import IO, Any

import pyarrow as pa

from trainables.basics.spelling import listed
from trainables.datasets.files import check_size
from trainables.errors import UserError

_ZIP = b"PK\x03\x04"
_COMPRESSIONS: dict[str, tuple[bytes, Callable[[Path], Any]]] = {
    "gzip": (rb"\x1f\x8b", gzip.open),
    "bzip2": (rb"BZh[1-9]1AY&SY", bz2.open),
    "xz": (rb"\xfd7zXZ\x00", lzma.open),
    "Zstandard": (rb"\x28\xb5\x2f\xfd", lambda path: pa.input_stream(path, compression="zstd")),
}
_TO_PARQUET = "Convert it in Python: pandas.{}(FILE).to_parquet('table.parquet')"
_UNREAD = {
    ".dta": f"a Stata file. {_TO_PARQUET.format('read_stata')}",
    ".sav": f"an SPSS file. {_TO_PARQUET.format('read_spss')}",
    ".orc": f"an ORC file. {_TO_PARQUET.format('read_orc')}",
    ".json": f"JSON. Call it .jsonl if each line is a row. Otherwise: {_TO_PARQUET.format('read_json')}",
    **dict.fromkeys((".sas7bdat", ".xpt"), f"a SAS file. {_TO_PARQUET.format('read_sas')}"),
    **dict.fromkeys((".h5", ".hdf5"), f"an HDF5 file. {_TO_PARQUET.format('read_hdf')}"),
    **dict.fromkeys((".rds", ".rda", ".rdata"), "an R file. In R, save the table with write.csv"),
    **dict.fromkeys((".sqlite", ".sqlite3", ".db"), "a database. Export the table as CSV"),
    **dict.fromkeys((".ods", ".xlsb", ".numbers"), "a spreadsheet. Save the sheet as .xlsx or CSV"),
    **dict.fromkeys((".tar", ".tgz", ".7z", ".rar"), "an archive. Unpack it, and give the table in it"),
    ".arff": "a Weka file. Save it as CSV there, or read it with scipy.io.arff.loadarff",
}
_DAMAGE = (OSError, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, pa.ArrowException)


def suffix_of(path: Path) -> str:
    """Its last suffix that is not a compression's."""
    return Path(re.sub(r"\.(gz|bz2|xz|zst|zip)$", "", path.name.lower())).suffix


def check_is_read(path: Path) -> None:
    if advice := _UNREAD.get(suffix_of(path)):
        with path.open("rb") as file:
            start = file.read(4096).lstrip()
        # A table of text is read whatever it is called.
        if start[:1] in b"[{@%" or b"\0" in start or is_packed(path):
            raise UserError(f"{path.name} is {advice}.")


def is_packed(path: Path) -> bool:
    with path.open("rb") as file:
        start = file.read(10)
    return start.startswith(_ZIP) or any(re.match(mark, start) for mark, _ in _COMPRESSIONS.values())


def unpacked(path: Path, notes: list[str]) -> bytes:
    """The file's own bytes, unless it is packed. `notes` depend on no row."""
    content = path.read_bytes()
    kind = next((name for name, (mark, _) in _COMPRESSIONS.items() if re.match(mark, content)), "zip")
    if kind == "zip" and not content.startswith(_ZIP):
        return content
    try:
        if kind == "zip":
            return _from_archive(path, notes)
        with _COMPRESSIONS[kind][1](path) as file:
            return _bounded(path.name, file)
    except (*_DAMAGE, NotImplementedError, RuntimeError) as error:
        raise UserError(f"{path.name} is a damaged {kind} file: {error}. Copy it again.") from None


def _bounded(title: str, file: IO[bytes]) -> bytes:
    """A small file can unpack to any size."""
    whole = io.BytesIO()
    while part := file.read(2**24):
        check_size(title, whole.tell() + len(part))
        whole.write(part)
    return whole.getvalue()


def _from_archive(path: Path, notes: list[str]) -> bytes:
    with zipfile.ZipFile(path) as archive:
        check_size(path.name, sum(member.file_size for member in archive.infolist()))
        if "xl/workbook.xml" in archive.namelist():
            return _from_workbook(path, notes)
        files = [name for name in archive.namelist() if not re.search(r"/$|^__MACOSX/|(^|/)\.", name)]
        if len(files) != 1:
            raise UserError(
                f"{path.name} is a zip archive that holds {listed(files) or 'nothing'}. Unpack it, and give "
                "the one table."
            )
        with archive.open(files[0]) as file:
            return _bounded(path.name, file)


def _from_workbook(path: Path, notes: list[str]) -> bytes:
    """Its first visible sheet as CSV, with a line for each row. A formula gives the value that was saved."""
    import openpyxl

    text = io.StringIO()
    with path.open("rb") as file, warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about styles and extensions
        try:
            book = openpyxl.load_workbook(file, read_only=True, data_only=True)
            sheet, *others = [each for each in book.worksheets if each.sheet_state == "visible"]
            sheet.reset_dimensions()  # some programs write a wrong size
            rows = [[_as_text(cell) for cell in row] for row in sheet.iter_rows(values_only=True)]
        except Exception as error:  # the library has no error of its own
            raise UserError(
                f"{path.name} is not a readable workbook ({type(error).__name__}). Save the sheet as CSV."
            ) from None
    # A workbook leaves out the empty cells at a row's end. Rows get the width of the widest near the top.
    width = max(map(len, rows[:100]), default=0)
    csv.writer(text, lineterminator="\n").writerows(row + [""] * (width - len(row)) for row in rows)
    if others:
        notes.append(f"Only the first sheet of {path.name} is read, which is {sheet.title!r}.")
    return text.getvalue().encode(errors="replace")


def _as_text(cell: Any) -> str:
    if isinstance(cell, datetime) and cell.time() == time():
        cell = cell.date()
    return "" if cell is None else re.sub(r"[\r\n\0]+", " ", str(cell))
