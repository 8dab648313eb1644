"""No line of a table may raise an error under `fit`, or change how another is read."""

import gzip

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import example, given, settings
from hypothesis import strategies as st

from trainables import UserError
from trainables.config.task import Task
from trainables.purse.opening import open_source
from trainables.survey.findings import Findings

HEADER = b"x,day,kind,label"
ROWS = [
    b"1.5,2024-01-02T10,a,yes",
    b'-nan,2024-01-03,"b, c",no',
    b"1e3,2024-02-03,NA,Yes",
    b"0x10,,\xc3\xa9,no",
]
SCALE = {"mean": 0, "std": 1, "low": -1e5, "high": 1e5, "fill": 0, "flag": True, "knots": [0, 1, 2]}
COLUMNS = [
    {"type": "number", "name": "x", "convention": "point", **SCALE},
    {"type": "date", "name": "day", "convention": "day-first", **SCALE},
    {"type": "category", "name": "kind", "categories": ["a"], "buckets": 16},
]
FINDINGS = Findings(4, ["no", "yes"], [0.5, 0.5], {"columns": COLUMNS, "forgiving": True}, [], [])
PIECES = [b",", b'"', b'""', b" ", b"\0", b"\xff", b"\xef\xbb\xbf", b"\x1a", b"\x0c", b"\xe2\x80\xa8", b";"]
PIECES += [
    b"1",
    b"9" * 400,
    b"e",
    b".",
    b"-",
    b"+",
    b"%",
    b"(",
    b")",
    b"inf",
    b"yes",
    b"0001-01-01",
    b" 25:61",
]
CELLS = st.lists(st.sampled_from(PIECES), max_size=4).map(b"".join)


def opened(path, content, **keys):
    path.write_bytes(content)
    return open_source(Task(dataset={"path": path, "label": "label", **keys}))


def all_readings(source):
    """One tuple for each row."""
    readings = [{"as": "label"}, {"as": "text", "column": "kind"}]
    readings += [{"as": "kind", "column": name} for name in source.outline.columns]
    found = [np.array(texts, dtype=object)[codes] for texts, codes in map(source.texts, readings)]
    rows, usable = source.encoded(FINDINGS)
    inputs, targets = rows.take(torch.arange(len(rows)))
    assert inputs.isfinite().all()
    return list(
        zip(*found, inputs.tolist(), targets.tolist(), np.isin(range(len(rows)), usable), strict=True)
    )


@settings(max_examples=80, deadline=None, derandomize=True)
@given(st.lists(CELLS, min_size=3, max_size=5).map(b",".join), st.integers(0, len(ROWS)))
@example(b'1,"never closed,a,yes', 0)
@example(b"1e99999999999999999999,9999-12-31 24:00-23:59,a,yes", 1)
@example(b"1,2024-01-01," + b"x" * 200_000 + b',"yes"', 2)
@example(HEADER, 1)
def test_any_one_line_leaves_the_others_as_they_were(tmp_path_factory, line, place):
    path = tmp_path_factory.getbasetemp() / "lines.csv"
    plain = opened(path, b"\n".join([HEADER, *ROWS]))
    odd = opened(path, b"\n".join([HEADER, *ROWS[:place], line, *ROWS[place:]]))
    before, after = all_readings(plain), all_readings(odd)
    assert odd.outline == plain.outline
    assert len(before) == len(ROWS)
    assert after == before or after[:place] + after[place + 1 :] == before
    assert len(odd.texts({"as": "line"})[1]) - len(ROWS) in (0, 1)


@pytest.mark.parametrize(
    ("saved", "keys"),
    [
        (lambda text: text.replace("\n", "\r\n").encode("utf-8-sig"), {}),
        (lambda text: text.replace("\n", "\r").encode("cp1252"), {}),
        (lambda text: text.encode("utf-16"), {}),
        (lambda text: text.encode("cp850"), {"encoding": "cp850"}),
        (lambda text: gzip.compress(f"A title\n\n{text}\n,,,\n".encode()), {}),
        (lambda text: text.replace("\n", ",\n").encode(), {}),
        (lambda text: text.partition("\n")[2].encode(), {"column_names": HEADER.decode().split(",")}),
    ],
)
def test_files_as_they_are_saved(tmp_path, saved, keys):
    text = b"\n".join([HEADER, *ROWS, b""]).decode()
    plain = all_readings(opened(tmp_path / "plain.csv", text.encode()))
    assert all_readings(opened(tmp_path / "saved.csv", saved(text), **keys)) == plain


def test_a_table_with_no_rows_opens_like_any_other(tmp_path):
    assert all_readings(opened(tmp_path / "empty.csv", HEADER)) == []


def test_a_persons_broken_lines_are_not_counted(tmp_path):
    source = opened(tmp_path / "t.csv", b"\n".join([HEADER, *ROWS, *[b'1,"'] * 9]), person="x")
    assert source.texts({"as": "line"})[1].tolist() == [0] * len(source.people)


@pytest.mark.parametrize(
    "first", [b"5.1,3.5,1.4", b"50,elm,sand", b"Ann,2023-01-05,elm", b"a@example.org,b,c"]
)
def test_a_row_of_values_is_no_header(tmp_path, first):
    with pytest.raises(UserError, match="column_names"):
        opened(tmp_path / "t.csv", first + b",label\n4.9,3,1.4,other")


def test_years_may_be_names(tmp_path):
    assert opened(tmp_path / "t.csv", b"town,2019,2020,label").outline.columns == ("town", "2019", "2020")


def test_a_quote_in_the_header_swallows_no_row(tmp_path):
    with pytest.raises(UserError, match="joins the header"):
        opened(tmp_path / "t.csv", b'label,x,"note\nyes,1,a\nno,2,b"\nno,3,c')


def test_parquet_is_judged_by_its_types_alone(tmp_path):
    frame = pd.DataFrame({"x": [1.0, np.inf], "raw": [b"text", b"text"], "label": ["yes", "no"]})
    with pytest.raises(UserError, match="'raw' holds"):
        opened(tmp_path / "t.parquet", frame.to_parquet())
    texts, codes = opened(tmp_path / "t.parquet", frame.to_parquet(), ignore="raw").texts(
        {"as": "kind", "column": "x"}
    )
    assert [texts[code] for code in codes] == ["number", "missing"]
