"""Every format gives the rows of the plain CSV file, in a sweep and in a fit."""

import bz2
import lzma
import zipfile

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import torch

from trainables import UserError
from trainables.config.task import Task
from trainables.datasets import load
from trainables.purse.opening import open_source

ROWS = np.arange(90)
TABLE = pd.DataFrame(
    {
        "depth": ROWS * 1.25 + 0.5,
        "soil": np.array(["loam", "peat, wet", "żwir"])[ROWS % 3],
        "crop": np.where(ROWS % 4 == 0, "failed", "grew"),
    }
)
CSV = TABLE.to_csv(index=False).encode()


def zipped(path, names=("fields.csv", "__MACOSX/._fields.csv")):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for name in names:
            archive.writestr(name, CSV)


def parts(path):
    path.mkdir()
    (path / "_SUCCESS").touch()
    TABLE[:50].to_parquet(path / "part-0.parquet", index=False)
    TABLE[50:].to_parquet(path / "part-1.parquet", index=False)


def as_r_writes(separator):
    rows = [[f'"{row + 1}"', str(a), f'"{b}"', f'"{c}"'] for row, a, b, c in TABLE.itertuples()]
    lines = map(separator.join, [[f'"{name}"' for name in TABLE], *rows])
    return lambda path: path.write_text("\n".join(lines) + "\n")


WRITERS = {
    "a.csv.bz2": lambda path: path.write_bytes(bz2.compress(CSV)),
    "a.csv.xz": lambda path: path.write_bytes(lzma.compress(CSV)),
    "a.csv.zst": lambda path: path.write_bytes(pa.compress(CSV, "zstd", asbytes=True)),
    "a.csv.zip": zipped,
    "a.xlsx": lambda path: TABLE.to_excel(path, index=False),
    "a.feather": TABLE.to_feather,
    "a.jsonl": lambda path: TABLE.to_json(path, orient="records", lines=True),
    "a.jsonl.gz": lambda path: TABLE.to_json(path, orient="records", lines=True),
    "parts": parts,
    "r.txt": lambda path: as_r_writes(" ")(path),
    "r.tsv": lambda path: as_r_writes("\t")(path),
}


def task(path, **keys):
    return Task(dataset={"path": path, "label": "crop", "split_key": "k", **keys}, validation=0.3)


def cells(source):
    texts, codes = source.texts({"as": "text", "column": "soil"})
    depths = source.numbers({"as": "number", "column": "depth", "convention": "point", "format": None})
    return list(source.outline.columns), list(zip(depths.tolist(), np.array(texts)[codes], strict=True))


@pytest.mark.parametrize("name", WRITERS)
def test_the_rows_are_those_of_the_csv_file(name, tmp_path, whole):
    (tmp_path / "plain.csv").write_bytes(CSV)
    WRITERS[name](tmp_path / name)
    # By position, since a hash may take in how a cell is written.
    plain, found = (load(task(tmp_path / each, split_key=None)) for each in ("plain.csv", name))
    assert found.classes == plain.classes
    for rows, expected in ((found.train, plain.train), (found.val, plain.val)):
        torch.testing.assert_close(whole(rows), whole(expected))

    keys = {"column_names": list(TABLE)} if "jsonl" in name else {}
    expected = ["depth", "soil"], list(zip(TABLE["depth"], TABLE["soil"], strict=True))
    assert cells(open_source(task(tmp_path / name, **keys))) == expected


def test_a_folders_name_gives_a_partitioned_column(tmp_path):
    TABLE.to_parquet(tmp_path / "parts", partition_cols=["soil"])
    assert sorted(cells(open_source(task(tmp_path / "parts")))[1]) == sorted(
        zip(TABLE["depth"], TABLE["soil"], strict=True)
    )


def test_one_wide_row_of_a_workbook_changes_nothing_else_in_a_fit(tmp_path):
    odd = TABLE.assign(**{"": None, " ": None})
    odd.loc[0, " "] = "a remark"
    TABLE[1:].to_excel(tmp_path / "without.xlsx", index=False)
    odd.to_excel(tmp_path / "with.xlsx", index=False)
    without, with_it = (open_source(task(tmp_path / name)) for name in ("without.xlsx", "with.xlsx"))
    assert with_it.outline == without.outline
    assert cells(with_it)[1][-89:] == cells(without)[1]


@pytest.mark.parametrize(
    ("name", "write", "message"),
    [
        ("a.dta", lambda path: TABLE[["depth", "crop"]].to_stata(path), r"Stata.*read_stata"),
        ("a.json", lambda path: TABLE.to_json(path), "read_json"),
        ("a.zip", lambda path: zipped(path, ["a.csv", "b.csv"]), r"'a.csv', 'b.csv'. Unpack it"),
        ("a.csv.xz", lambda path: path.write_bytes(lzma.compress(CSV)[:-40]), "damaged xz file"),
        ("a.jsonl", lambda path: path.write_text('{"crop": 1}\n[2]\n'), "line 2 is not a JSON object"),
        ("a.jsonl", lambda path: path.write_text('{"crop": 1}\n{"x": 2}\n'), "line 2 has the key 'x'"),
    ],
)
def test_what_stays_unread_is_named_with_a_way_out(name, write, message, tmp_path):
    write(tmp_path / name)
    with pytest.raises(UserError, match=message):
        load(task(tmp_path / name))


def test_a_fit_takes_no_name_from_a_line_of_json(tmp_path):
    WRITERS["a.jsonl"](tmp_path / "a.jsonl")
    with pytest.raises(UserError, match=r"dataset\.column_names"):
        open_source(task(tmp_path / "a.jsonl"))
