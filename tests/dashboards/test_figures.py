import json

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

import tuner
from dashboards import thinning
from dashboards.contents import contents
from dashboards.rounding import shown_epsilon
from dashboards.theme import LOOKS
from tuner.formatting import rounded_up


def trace(figure, uid):
    (found,) = figure.select_traces({"uid": uid})
    return found


def every_figure(plot):
    curves = [plot.by_epoch(y) for y in ("val_accuracy", "val_loss", "epsilon")]
    names = ("sigma", "p", "batch_size", "gamma", "lr")
    settings = [plot.by_setting(name, y) for name in names for y in (None, "epsilon")]
    others = [plot.parallel(), plot.timeline(), plot.importance(), plot.progress(), plot.trial(1)]
    return [plot.front(epsilon=2), *curves, *settings, *others]


@settings(derandomize=True, max_examples=300, deadline=None)
@given(
    st.floats(1e-3, 1e9)
    | st.builds(lambda d, e: float(f"{d}e{e}"), st.integers(1000, 9999), st.integers(-6, 3))
)
@example(0.001)
@example(9.9999)
@example(1000.0)
def test_an_epsilon_is_shown_as_the_terminal_shows_it(epsilon):
    for value in (epsilon, np.nextafter(epsilon, np.inf), max(np.nextafter(epsilon, 0), 1e-3)):
        assert shown_epsilon(value) == rounded_up(value) >= value


def test_no_figure_draws_an_epsilon_below_the_true_one(real):
    true = real.results.set_index(["trial", "epoch"])["epsilon"]
    plot = real.plot
    for figure, letter in (
        (plot.front(), "x"),
        (plot.by_epoch("epsilon"), "y"),
        (plot.by_setting("lr", "epsilon"), "y"),
    ):
        drawn = [
            (value, true[tuple(place)])
            for marks in figure.data
            if marks.customdata
            for value, place in zip(marks[letter], marks.customdata, strict=True)
        ]
        assert len(drawn) >= 4
        assert all(value == rounded_up(exact) for value, exact in drawn)


def test_the_front_figure_has_every_point_once_and_each_front_whole(real):
    figure = real.plot.front()
    assert figure.layout.xaxis.type == "log"
    assert list(trace(figure, "front").y[:-1]) == pytest.approx(list(real.front()["val_accuracy"]), abs=1e-6)
    drawn = []
    for method in ("dpsgd", "d2p", "dp2", "d2p2"):
        places = trace(figure, f"front-{method}").customdata
        assert list(places) == real.front(method)[["trial", "epoch"]].to_numpy().tolist()
        drawn += places
    drawn += [
        place for marks in figure.data if marks.uid.startswith("dominated") for place in marks.customdata
    ]
    results = real.results
    assert sorted(drawn) == results.loc[results["method"] != "sgd", ["trial", "epoch"]].to_numpy().tolist()
    assert trace(figure, "ceiling").y[0] == results.query("method == 'sgd'")["val_accuracy"].max()


def test_a_method_looks_the_same_in_every_figure(real):
    looks = {
        (marks.name.split()[0], marks.marker.color, marks.marker.symbol)
        for figure in every_figure(real.plot)
        for marks in figure.select_traces({"type": "scatter"})
        if marks.name and marks.name.split()[0] in LOOKS and isinstance(marks.marker.symbol, str)
    }
    assert [len(set(part)) for part in zip(*looks, strict=True)] == [len(looks)] * 3 == [5] * 3


def test_spreads_are_over_fresh_seeds_without_the_lucky_run(scripted):
    sweep = scripted()
    lucky = sweep.trial([(0.7, 0.6), (1.4, 0.9), (2.8, 0.95)])
    for first, second in ((0.5, 0.7), (0.4, 0.75), (0.6, 0.86)):
        sweep.trial([(0.7, first), (1.4, second)], repeat_of=lucky)
    plot = tuner.load(sweep.folder).plot
    low, high, mean = plot.by_epoch(epsilon=2).data
    assert (low.y, mean.y, high.y, mean.name) == ((0.4, 0.7), (0.5, 0.77), (0.6, 0.86), "dpsgd (3 seeds)")
    assert [marks.y for marks in plot.by_epoch(epsilon=4).data] == [(0.6, 0.9, 0.95)]
    assert [marks.y for marks in plot.trial(lucky).data] == [low.y, high.y, mean.y, (0.6, 0.9, 0.95)]
    front = plot.front(epsilon=2)
    bars = trace(front, "confirmed")
    assert (bars.y, bars.error_y.arrayminus, bars.error_y.array) == (mean.y, (0.1, 0.07), (0.1, 0.09))
    ring = front.layout.shapes[1]
    assert (ring.xanchor, ring.yanchor) == pytest.approx((1.4, 0.77))


def test_with_loss_lower_is_better_and_diverged_trials_are_not_drawn(scripted):
    sweep = scripted(metric="loss")
    sweep.trial([(1, 0.6), (2, 0.8), (3, 0.7)])
    sweep.trial([(0.9, 0.99)], status="diverged")
    sweep.trial([(None, 0.85), (None, 0.9)], "sgd")
    figure = tuner.load(sweep.folder).plot.front()
    assert trace(figure, "front-dpsgd").y == (0.4, 0.2)
    assert trace(figure, "dominated-dpsgd").y == (0.3,)
    assert trace(figure, "ceiling").y[0] == pytest.approx(0.1)


def test_listed_values_are_joined_by_their_means(scripted):
    sweep = scripted(space={"sigma": [1.0, 2.0]})
    for sigma, accuracy in ((1.0, 0.8), (1.0, 0.7), (2.0, 0.6)):
        sweep.trial([(1, 0.1), (4 / sigma, accuracy)], sigma=sigma)
    means = tuner.load(sweep.folder).plot.by_setting("sigma").data[-1]
    assert (means.x, means.y) == ((1, 2), (0.75, 0.6))


def test_only_dominated_points_are_thinned_and_the_page_says_so(scripted, monkeypatch):
    monkeypatch.setattr(thinning, "MOST_POINTS", 20)
    sweep = scripted()
    rising = [(0.5 + step / 10, 0.2 + step / 100) for step in range(30)]
    sweep.trial(rising)
    sweep.trial([(epsilon, accuracy - 0.1) for epsilon, accuracy in rising])
    (page,) = contents([sweep.view()], live=True)
    ((_, figure),) = page["panels"]["front"]["tabs"][0]["figures"]
    sizes = {marks["uid"]: len(marks["x"]) for marks in figure["data"]}
    assert (sizes["front-dpsgd"], sizes["dominated-dpsgd"]) == (30, 20)
    assert "thinned to 20 of 30" in page["fragments"]["thinning"]


def test_odd_results_still_make_a_page(scripted):
    sweep = scripted(epsilon=2, metric="loss", space={"momentum": [0.0, 0.9], "optimizer": ["sgd", "adam"]})
    sweep.trial([(0.0, 1.0), (1e-7, 1.0)], momentum=0.0, optimizer="adam")
    sweep.trial([(5e4, -1e60)], "dp2", momentum=0.9)
    sweep.trial([(None, 0.5)], "d2p")
    (page,) = json.loads(json.dumps(contents([sweep.view()], live=False), allow_nan=False))
    assert [(offer["cost"], offer["epsilon"]) for offer in page["offers"]] == [(0, 0.001)]


def test_an_empty_sweeps_figures_say_why_they_are_empty(scripted):
    plot = tuner.load(scripted().folder).plot
    for figure in (
        plot.front(),
        plot.by_epoch(),
        plot.importance(),
        plot.parallel(),
        plot.progress(),
        plot.timeline(),
    ):
        assert not figure.data
        assert "trial" in figure.layout.annotations[0].text


def test_overlays_warn_when_sweeps_differ(real, scripted):
    other = scripted(delta=1e-6)
    other.trial([(1, 0.5)])
    with pytest.warns(UserWarning, match="differ") as warned:
        figure = real.plot.front(tuner.load(other.folder).plot)
    assert [str(warning.message).split()[:2] for warning in warned] == [["The", "data"], ["δ", "differs"]]
    assert trace(figure, "other-0").name == "sweep"


def test_mistakes_in_a_notebook_name_the_fix(real):
    plot = real.plot
    with pytest.raises(ValueError, match="Choose from: sigma, p, batch_size"):
        plot.by_setting("noise")
    with pytest.raises(ValueError, match="Choose from: val_accuracy"):
        plot.by_epoch("accuracy")
    with pytest.raises(ValueError, match="no trial 999"):
        plot.trial(999)
    with pytest.raises(ValueError, match="above 0"):
        plot.front(epsilon=0)
    with pytest.raises(TypeError, match="give its `plot`"):
        plot.front(real)
