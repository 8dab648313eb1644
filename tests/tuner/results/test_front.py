import math

import pandas as pd
from hypothesis import given, settings
from hypothesis import strategies as st

from tuner.results.front import front, offers

COLUMNS = ["trial", "epoch", "epsilon", "val_accuracy", "status"]
REPEAT_COLUMNS = ["repeat_of", "epoch", "val_accuracy", "test_accuracy", "status"]
NO_REPEATS = pd.DataFrame([(0, 0, 0.0, 0.0, "")], columns=REPEAT_COLUMNS).iloc[:0]

points = st.tuples(
    st.sampled_from([1, 2, 3, 4, math.nan]),
    st.integers(0, 5),
    st.sampled_from(["complete", "pruned", "diverged"]),
)


@settings(derandomize=True, deadline=None, max_examples=40)
@given(st.lists(points, min_size=1))
def test_the_front_is_what_nothing_dominates(rows):
    results = pd.DataFrame([(i, 1, *row) for i, row in enumerate(rows)], columns=COLUMNS)
    usable = {(e, score) for e, score, status in rows if status != "diverged" and not math.isnan(e)}
    expected = sorted(p for p in usable if not any(q != p and q[0] <= p[0] and q[1] >= p[1] for q in usable))
    for found in (front(results, NO_REPEATS, "accuracy"), offers(results, NO_REPEATS, "accuracy")):
        assert list(zip(found["epsilon"], found["val_accuracy"], strict=True)) == expected


def offered(results, repeats, metric="accuracy"):
    results = pd.DataFrame([(*row, "complete") for row in results], columns=COLUMNS)
    repeats = pd.DataFrame(repeats, columns=REPEAT_COLUMNS)
    if metric == "loss":
        results["val_loss"], repeats["val_loss"], repeats["test_loss"] = (
            1 - results["val_accuracy"],
            1 - repeats["val_accuracy"],
            0.0,
        )
    return offers(results, repeats, metric)


def test_a_confirmed_config_beats_a_lucky_run_but_not_a_clearly_better_one():
    results = [(0, 1, 1.0, 0.80), (1, 1, 2.0, 0.81), (2, 1, 3.0, 0.90)]
    repeats = [(0, 1, 0.77, 0.5, "complete"), (0, 1, 0.79, 0.6, "complete")]
    for metric in ("accuracy", "loss"):
        found = offered(results, repeats, metric)
        assert list(zip(found["trial"], found["confirmed_runs"], strict=True)) == [(0, 2), (2, 0)]
    first = offered(results, repeats).iloc[0]
    assert list(first[["confirmed_val_mean", "confirmed_val_min", "confirmed_test_max"]]) == [0.78, 0.77, 0.6]


def test_the_front_point_that_was_confirmed_is_not_passed_over_for_one_that_it_beat():
    results = [(0, 1, 1.0, 0.70), (1, 1, 2.0, 0.90), (2, 1, 3.0, 0.91)]
    repeats = [(0, 1, 0.70, 0.5, "complete"), (2, 1, 0.85, 0.5, "complete")]
    assert list(offered(results, repeats)["trial"]) == [0, 1, 2]


def test_test_scores_choose_nothing():
    results = [(0, 1, 1.0, 0.8), (1, 1, 2.0, 0.9)]
    for tests in ((0.0, 1.0), (1.0, 0.0)):
        repeats = [(0, 1, 0.8, tests[0], "complete"), (1, 1, 0.7, tests[1], "complete")]
        assert list(offered(results, repeats)["trial"]) == [0]


def test_a_config_that_diverged_in_a_rerun_is_not_offered():
    results = [(0, 1, 1.0, 0.9), (1, 1, 2.0, 0.8)]
    assert list(offered(results, [(0, 1, 0.9, 0.9, "complete"), (0, 1, 0.1, 0.1, "diverged")])["trial"]) == [
        1
    ]
