"""A first row must not be taken for the columns' names, which are saved with the model."""

import numpy as np
import pytest

from trainables.config.task import Task
from trainables.datasets import load
from trainables.errors import UserError

CELLS = {
    "number": lambda rng: f"{rng.uniform(1, 90):.1f}",
    "count": lambda rng: str(rng.integers(4)),
    "sales": lambda rng: str(rng.integers(1500, 2500)),
    "year": lambda rng: str(rng.integers(2015, 2025)),
    "date": lambda rng: f"2024-03-{rng.integers(1, 29):02}",
    "tree": lambda rng: rng.choice(["elm", "oak"]),
    "soil": lambda rng: rng.choice(["sand", "clay"]),
    "name": lambda rng: "".join(rng.choice(list("abcdefgh"), 9)),
    "word": lambda rng: rng.choice(["fell", "keep"]),
    "digit": lambda rng: str(rng.integers(3)),
}


def write(path, first, kinds, delimiter=","):
    rng = np.random.default_rng(0)
    rows = [first.split(","), *([CELLS[kind](rng) for kind in kinds.split()] for _ in range(100))]
    path.write_text("".join(delimiter.join(row) + "\n" for row in rows))
    return path


def read(path, label, **dataset):
    return load(Task(dataset={"path": path, "label": label, **dataset}))


@pytest.mark.parametrize("delimiter", [",", "; "])
@pytest.mark.parametrize(
    ("first", "kinds"),
    [
        ("50,elm,18.1,sand,fell", "number tree number soil word"),
        ("50,elm,#DIV/0!,sand,fell", "number tree number soil word"),
        ("elm,sand,fell", "tree soil word"),
        ("yew,sand,fell", "tree soil word"),
        ("5.1,3.5,1.4,0.2,1", "number number number number digit"),
        ("1000000,fell", "number word"),
        ("0,0,2,1", "count count count digit"),
        ("1,2,3,fell", "count count count word"),
        ("2019,fell", "year word"),
        ("Ann Lee,2023-01-05,fell", "name date word"),
        ("NA,elm,fell", "number tree word"),
        ("50,elm,burn", "number tree word"),
    ],
)
def test_a_row_of_data_is_not_taken_for_the_header(tmp_path, first, kinds, delimiter):
    path = write(tmp_path / "trees.csv", first, kinds, delimiter)
    with pytest.raises(UserError, match=r"line 1 looks like data.*dataset\.column_names.*header_line to 1"):
        read(path, first.split(",")[-1])


@pytest.mark.parametrize(
    ("header", "kinds"),
    [
        ("0,1,2", "count count digit"),
        (",0,1,2", "count count count digit"),
        ("1,2,3", "number number word"),
        ("0,1,2,outcome", "count count count word"),
        ("0,1,2,fell", "number number number word"),
        ("2019,2020,2022,fell", "sales sales sales word"),
        ("tree,2019,2020,outcome", "tree sales sales word"),
        ("10,25,50,outcome", "number number number word"),
        ("400.5,402,404.1,407,409,412,413,420,fell", "number " * 8 + "word"),
        ("2024-01-01,2024-02-01,fell", "number number word"),
        ("height,elm,fell", "number tree word"),
        ("tree,soil,fell", "tree soil word"),
        ("note,tree,fell", "name tree word"),
        ("elm,sand,outcome", "tree soil word"),
    ],
)
def test_real_headers_are_read(tmp_path, header, kinds):
    data = read(write(tmp_path / "trees.csv", header, kinds), header.split(",")[-1])
    assert [column["name"] for column in data.summary["columns"]] == header.strip(",").split(",")


@pytest.mark.parametrize(
    ("first", "kinds"),
    [
        ("unknown,yew,fell", "number tree word"),
        ("yew,peat,fell", "tree soil word"),
        ("Ann Lee,fell", "name word"),
        ("12,refused,yew,fell", "number number tree word"),
        ("NA,high,low,fell", "number number number word"),
        ("50,yew,burn", "number tree word"),
        ("50,18.1,burn", "number number word"),
        ("50,#DIV/0!,elm,burn", "number number tree word"),
        ("Ann Lee,elm,burn", "name tree word"),
        ("ann@example.org,yew,burn", "name tree word"),
    ],
)
def test_format_2_refuses_an_unusual_first_row_too(tmp_path, first, kinds):
    with pytest.raises(UserError, match="line 1 looks like data"):
        read(write(tmp_path / "trees.csv", first, kinds), first.split(",")[-1], min_count=5)


@pytest.mark.parametrize(
    ("header", "kinds"),
    [
        ("0,1,2", "count count digit"),
        ("0,1,2,outcome", "count count count word"),
        ("tree,2019,2020,outcome", "tree sales sales word"),
        ("height,age,fell", "number number word"),
        ("height,elm,outcome", "number tree word"),
        ("note,tree,outcome", "name tree word"),
    ],
)
def test_format_2_reads_real_headers(tmp_path, header, kinds):
    data = read(write(tmp_path / "trees.csv", header, kinds), header.split(",")[-1], min_count=1)
    assert [column["name"] for column in data.summary["columns"]] == header.split(",")


def test_both_ways_out_that_the_message_names_work(tmp_path):
    path = write(tmp_path / "trees.csv", "elm,sand,fell", "tree soil word")
    as_header = read(path, "fell", header_line=1)
    as_row = read(path, "fate", column_names=["tree", "soil", "fate"])
    assert [sum(data.summary["rows"].values()) for data in (as_header, as_row)] == [100, 101]


@pytest.mark.parametrize("key", ["validation_path", "test_path"])
def test_a_held_out_file_is_checked_too(tmp_path, key):
    path = write(tmp_path / "train.csv", "height,tree,fell", "number tree word")
    other = write(tmp_path / "other.csv", "12,elm,fell", "number tree word")
    with pytest.raises(UserError, match=r"other\.csv, line 1 looks like data"):
        read(path, "fell", **{key: other})


def test_a_header_that_repeats_in_joined_files_is_not_called_data(tmp_path):
    path = write(tmp_path / "trees.csv", "tree,soil,fate", "tree soil word")
    path.write_text(path.read_text() * 2)
    with pytest.raises(UserError, match="line 102: the label 'fate' is not among"):
        read(path, "fate", classes=["fell", "keep"])
