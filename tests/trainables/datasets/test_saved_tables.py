"""Tables as people save them give the clean file's rows, or a message that names the cause."""

import csv
import gzip
import math
import unicodedata
from datetime import UTC, datetime

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from trainables.config.task import Task
from trainables.datasets import files, load
from trainables.datasets.tables import dates, numbers, sheet
from trainables.errors import UserError


def text(table, **options):
    return table.to_csv(**{"index": False, **options})


def grouped(table, marks):
    return table.assign(
        income=[f"{value:,.2f}".translate(str.maketrans(",.", marks)) for value in table.income]
    )


SAME = {
    "byte-order mark": lambda t: text(t, quoting=csv.QUOTE_ALL).encode("utf-8-sig"),
    "utf-16": lambda t: text(t, sep="\t").encode("utf-16"),
    "utf-16 with no mark": lambda t: text(t).encode("utf-16-be"),
    "utf-32": lambda t: text(t).encode("utf-32"),
    "windows-1252": lambda t: text(t).encode("cp1252"),
    "decomposed accents": lambda t: unicodedata.normalize("NFD", text(t)),
    "gzip": lambda t: gzip.compress(text(t).encode()),
    "crlf": lambda t: text(t, lineterminator="\r\n"),
    "cr": lambda t: text(t, lineterminator="\r"),
    "no last newline": lambda t: text(t).rstrip(),
    "bars": lambda t: text(t, sep="|"),
    "decimal commas": lambda t: text(t, sep=";", decimal=","),
    "quoted decimal commas": lambda t: text(t, decimal=","),
    "thousands": lambda t: text(grouped(t, ",.")),
    "european thousands": lambda t: text(grouped(t, ".,"), sep=";", decimal=","),
    "french thousands": lambda t: text(grouped(t, "\u202f,"), sep=";", decimal=","),
    "day first": lambda t: text(t, date_format="%d/%m/%Y"),
    "month first": lambda t: text(t, date_format="%m/%d/%Y"),
    "month names": lambda t: text(t, date_format="%B %d, %Y"),
    "title": lambda t: "Ward 7, spring\n\n" + text(t),
    "padded title": lambda t: "outcome,,,,,\n,,,,,\n" + text(t),
    "sep line": lambda t: "sep=;\n" + text(t, sep=";"),
    "empty rows": lambda t: text(t).replace("ill\n", "ill\n\n,,,,,\n  \n"),
    "trailing separators": lambda t: text(t).replace("ll\n", "ll,\n"),
    "trailing separator in the header": lambda t: text(t).replace("outcome\n", "outcome,\n"),
    "spaces": lambda t: text(grouped(t, ",.")).replace(',"', ', "').replace(",Oslo,", ",  Oslo ,"),
    "row numbers": lambda t: text(t, index=True),
    "headers": lambda t: text(t.rename(columns=lambda name: f" {name.upper()}\xa0")),
    "labels": lambda t: text(t).replace("well\n", " Well \n", 30),
    "NA": lambda t: text(t, na_rep="NA"),
    "question marks": lambda t: text(t, na_rep=" ?"),
}


@pytest.mark.parametrize("form", SAME)
def test_the_same_rows(read, patients, whole, form):
    clean, saved = read(patients), read(SAME[form](patients))
    assert saved.summary["rows"] == clean.summary["rows"]
    for ours, expected in zip(whole(saved.train), whole(clean.train), strict=True):
        np.testing.assert_array_equal(ours, expected)


def cyrillic(table):
    return text(table.replace({"Oslo": "Москва", "São Paulo": "Омск", "Zürich": "Тверь"}))


def test_what_is_ambiguous_can_be_declared(read, patients):
    clean = read(patients).fingerprint
    assert read(text(patients, header=False), column_names=list(patients)).fingerprint == clean
    assert read(text(patients, sep="^"), delimiter="^").fingerprint == clean
    assert read("a,b,c,d,e,f\n" + text(patients), header_line=2).fingerprint == clean
    short = text(patients, date_format="%y/%m/%d")
    assert read(short, columns={"visit": {"format": "%y/%m/%d"}}).fingerprint == clean
    assert (
        read(cyrillic(patients).encode("cp1251"), encoding="cp1251").fingerprint
        == read(cyrillic(patients)).fingerprint
    )


@pytest.mark.parametrize(("decimal", "mean"), [("comma", 1234), ("point", 1.234)])
def test_a_number_with_two_readings_needs_a_setting(read, decimal, mean):
    table = "dose;outcome\n" + "1.234;a\n1.234;b\n" * 20
    with pytest.raises(
        UserError, match=r"'1.234' in the column 'dose' could be 1.234 or 1234. Set dataset.decimal"
    ):
        read(table)
    assert read(table, decimal=decimal).preprocessing["columns"][0]["mean"] == mean


def test_other_columns_can_settle_a_number(read):
    data = read("dose;weight;outcome\n" + "1.234;70,5;a\n1.234;80;b\n" * 20)
    assert data.preprocessing["columns"][0]["mean"] == 1234


def test_commas_between_columns_imply_points_in_numbers_and_it_says_so(read):
    data = read("pay,outcome\n" + '"52,000",a\n"52,000",b\n' * 20)
    assert data.preprocessing["columns"][0]["mean"] == 52000
    assert any("read as a thousands separator" in warning for warning in data.warnings)


def line_replaced(table, number, line):
    lines = text(table).splitlines()
    lines[number - 1] = line
    return "\n".join(lines)


REFUSED = {
    "is empty": lambda t: "",
    "header but no rows": lambda t: text(t[:0]),
    "only one column": lambda t: text(t, sep="^"),
    "line 9 has 7 fields, but the header has 6": lambda t: line_replaced(
        t, 9, "40,1,000,25,Oslo,2023-01-01,ill"
    ),
    "line 9 has 2 fields": lambda t: line_replaced(t, 9, "40,1000"),
    "line 9: a quotation mark is never closed": lambda t: line_replaced(t, 9, '40,1,25,Oslo,2023-01-01,"ill'),
    "line 9: '25,5' in the column 'bmi' is not written with a decimal point": (
        lambda t: line_replaced(t, 9, '40,1,"25,5",Oslo,2023-01-01,ill')
    ),
    "line 9 holds a NUL byte": lambda t: line_replaced(t, 9, "\0"),
    "line 202: 'age' in the column 'age' is not a number": lambda t: (
        text(t) + text(t[:0]).replace("outcome", "ill")
    ),
    "more than one column called 'outcome'": lambda t: text(t).replace("bmi", "outcome"),
    "column 3 has a value but no name": lambda t: text(t).replace("bmi", ""),
    "two-digit year": lambda t: text(t, date_format="%d/%m/%y"),
    "name its encoding in dataset.encoding": lambda t: cyrillic(t).encode("cp1251"),
    "Save the sheet as .xlsx or CSV": lambda t: b"\xd0\xcf\x11\xe0" + bytes(100),
    "damaged gzip": lambda t: gzip.compress(text(t).encode())[:-30],
}


@pytest.mark.parametrize("message", REFUSED)
def test_refusals_name_the_cause(read, patients, message):
    with pytest.raises(UserError, match=message):
        read(REFUSED[message](patients))


def test_limits(read, patients, monkeypatch):
    monkeypatch.setattr(files, "MOST_BYTES", 100_000)
    with pytest.raises(UserError, match="more than the limit"):
        read(gzip.compress(b"0" * 200_000))
    monkeypatch.setattr(sheet, "MOST_COLUMNS", 5)
    with pytest.raises(UserError, match="has 6 columns, and the limit is 5"):
        read(patients)


def test_a_path_with_spaces_and_either_form_of_accent(read, patients, tmp_path):
    patients.to_csv(tmp_path / unicodedata.normalize("NFD", "mes données.csv"), index=False)
    task = Task(dataset={"path": "mes données.csv", "label": "outcome"}, validation=0.25)
    assert load(task.resolved(tmp_path)).fingerprint == read(patients).fingerprint


def column(*cells):
    return pa.chunked_array([list(cells)], pa.string())


@pytest.mark.parametrize(
    ("cell", "point", "comma"),
    [
        ("1,234.5", 1234.5, math.inf),
        ("1.234,5", math.inf, 1234.5),
        ("1,234", 1234, 1.234),
        ("0,123", math.inf, 0.123),
        ("12,34,567", 1234567, math.inf),
        ("1'234.5", 1234.5, math.inf),
        ("1,5E-3", math.inf, 0.0015),
        ("$ 1,200.50", 1200.5, math.inf),
        ("-12,5 €", math.inf, -12.5),
        ("(12)", -12, -12),
        ("−7", -7, -7),
        ("12-", -12, -12),
        ("+.5", 0.5, math.inf),
        ("12.5%", 0.125, math.inf),
        ('="007"', 7, 7),
        (" n/a ", math.nan, math.nan),
        (".", math.nan, math.nan),
        *((cell, math.inf, math.inf) for cell in ("1 2", "1-2", "0x10", "1.2.3", "$", "5 kg", "1e999")),
    ],
)
def test_numbers(cell, point, comma):
    found = [numbers.parse(column(cell), convention, ())[0] for convention in numbers.CONVENTIONS]
    np.testing.assert_array_equal(found, [point, comma])


@settings(derandomize=True, max_examples=150, deadline=None, database=None)
@given(st.text("0123456789.,-+e% ", max_size=7), st.sampled_from(numbers.CONVENTIONS))
def test_a_cell_reads_the_same_whichever_path_its_neighbours_force(cell, convention):
    found = [numbers.parse(column(cell, other), convention, ())[0] for other in ("1", " NA", "1,000.5", "$1")]
    found = np.where(np.isinf(found), np.inf, found)
    np.testing.assert_array_equal(found, found[0])


@pytest.mark.parametrize(
    ("cell", "moment"),
    [
        ("2024-03-05", (2024, 3, 5)),
        ("2024/3/5", (2024, 3, 5)),
        ("05.03.2024", (2024, 3, 5)),
        ("3/5/2024 12:30 AM", (2024, 3, 5, 0, 30)),
        ("3/5/2024 1:30:15 pm", (2024, 3, 5, 13, 30, 15)),
        ("Tue, 5th March 2024", (2024, 3, 5)),
        ("Sept. 5, 2024", (2024, 9, 5)),
        ("2024-03-05T10:00:00.5", (2024, 3, 5, 10, 0, 0, 500_000)),
        ("2024-03-05T10:00:00-03:30", (2024, 3, 5, 13, 30)),
        ("2024-02-30", None),
        ("13/5/2024", None),
    ],
)
def test_dates_month_first(cell, moment):
    expected = datetime(*moment, tzinfo=UTC).timestamp() / 86400 if moment else math.inf
    alone, beside_another = (dates.parse(column(cell, *rest), "month-first", ())[0] for rest in ((), ("?",)))
    assert alone == beside_another == pytest.approx(expected, abs=1e-9)


def test_wide_tables(read):
    table = pd.DataFrame(np.random.default_rng(0).normal(size=(40, 300)).round(2)).assign(
        outcome=["a", "b"] * 20
    )
    assert read(table).input_shape == (300,)
