"""A stray quotation mark must not make several rows into one cell."""

import pandas as pd
import pytest

from trainables.datasets.tables import Layout, new_rows
from trainables.errors import UserError


def lines(order):
    cells = [{"x": str(i), "note": "fine", "outcome": ("ill", "well")[i % 2]} for i in range(100)]
    return [order.split(), *([row[name] for name in order.split()] for row in cells)]


def with_quotes(order, column, first, last, end="\n"):
    """One cell begins with a quotation mark, and one further down ends with another, as inches do."""
    rows, position = lines(order), order.split().index(column)
    rows[first][position] = f'"{rows[first][position]}'
    rows[last][position] += '"'
    return "".join(",".join(row) + end for row in rows)


@pytest.mark.parametrize("end", ["\n", "\r\n"])
@pytest.mark.parametrize("last", [10, 60])
@pytest.mark.parametrize(
    ("order", "column"),
    [
        ("x note outcome", "note"),
        ("outcome x note", "note"),
        ("note outcome", "note"),
        ("x outcome", "outcome"),
    ],
)
def test_rows_between_two_stray_quotes_are_not_lost(read, order, column, last, end):
    with pytest.raises(UserError, match=f"line 10: a quotation mark joins {last - 8} lines"):
        read(with_quotes(order, column, 9, last, end), min_count=5)


def test_rows_do_not_become_a_columns_name(read):
    with pytest.raises(UserError, match="line 1: a quotation mark joins the header"):
        read(with_quotes("outcome x note", "note", 0, 3), min_count=5)


def test_format_1_keeps_its_rows_and_warns(read):
    data = read(with_quotes("x note outcome", "note", 9, 18))
    assert sum(data.summary["rows"].values()) == 91
    assert "joins 10 lines" in data.warnings[0]


def test_new_rows_get_a_warning(tmp_path):
    (tmp_path / "new.csv").write_text(with_quotes("x note", "note", 9, 18))
    layout = Layout(columns=[{"type": "category", "name": "note", "categories": ["fine"]}])
    with pytest.warns(UserWarning, match="joins 10 lines"):
        new_rows(layout, tmp_path / "new.csv", {})


def test_real_line_breaks_are_read(read):
    header, *rows = lines("x note outcome")
    table = pd.DataFrame(rows, columns=header).rename(columns={"x": "weight,\nkg"})
    table.loc[::3, "note"] = "Dear all,\nfine, thanks\nred, green, blue\nbye, now"
    assert sum(read(table, min_count=5).summary["rows"].values()) == 100
