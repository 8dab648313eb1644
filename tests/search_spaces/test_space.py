import math

import pytest

from search_spaces.document import Document
from search_spaces.space import Space, ends
from search_spaces.sweep_file import SweepFile
from trainables import UserError


def space(n=1000, d=500, search="pareto", **entries):
    document = Document.of({"dataset": "digits", "search": search, "space": entries}, "sweep.yaml")
    return Space.of(document.validate(SweepFile), document, n, d)


def test_a_point_holds_only_what_applies():
    grid = space(
        search="grid", method=["sgd", "dpsgd", "d2p2"], sigma=[1, 2], p=[10, 20, 30], decay=[0.1, 0.5]
    )
    points = list(grid.grid())
    assert len(points) == len({repr(point) for point in points}) == grid.size() == 1 + 2 + 2 * 3 * 2
    keys = {point["method"]: set(point) - {"method", "batch_size", "lr", "momentum"} for point in points}
    assert keys == {"sgd": set(), "dpsgd": {"sigma", "gamma"}, "d2p2": {"sigma", "gamma", "p", "decay"}}
    assert [point["method"] for point in points[:3]] == ["sgd", "dpsgd", "d2p2"]


def test_gamma_and_clip_norm_follow_the_clipping_rule():
    grid = space(
        search="grid", method="dpsgd", clipping=["automatic", "classic"], gamma=[0.1, 1], clip_norm=[1, 2, 3]
    )
    assert [(p.get("gamma"), p.get("clip_norm")) for p in grid.grid()] == [
        (0.1, None),
        (None, 1),
        (1, None),
        (None, 2),
        (None, 3),
    ]


@pytest.mark.parametrize("n", [1, 5, 100, 10**7])
def test_the_default_batch_size_fits_the_data(n):
    low, high = ends(space(n=n).entries["batch_size"])
    assert 1 <= low <= high <= n


@pytest.mark.parametrize(
    ("entries", "message"),
    [
        ({"B": [64, 4096]}, "batch_size 4,096 is more than the 1,000 training rows. Use 1,000 or less"),
        ({"p": {"low": 1, "high": 501}}, "p 501 is more than the model's 500 trainable parameters"),
        ({"search": "grid", "lr": {"low": 0.1, "high": 1}}, "a grid cannot cover the range of lr"),
    ],
)
def test_impossible_values(entries, message):
    with pytest.raises(UserError, match=message):
        space(**entries)


def test_steps_make_a_range_a_list():
    assert space(lr={"low": 0.01, "high": 1, "log": True, "steps": 3}).entries["lr"].values == (0.01, 0.1, 1)


def test_a_space_survives_being_stored():
    stored = space(
        sigma={"low": 1, "high": 3}, model={"widths": [[4, 4], [8]], "depth": {"low": 1, "high": 3}}
    )
    assert Space.from_written(stored.written()) == stored
    assert stored.size() == math.inf
    assert not stored.entries["sigma"].whole
    assert stored.entries["model.depth"].whole
