"""Labels and formats come from the tables of metrics and settings, and from nowhere else."""

from dataclasses import replace

import pytest

import tuner
from dashboards.contents import contents
from trainables.config.run import SETTINGS
from trainables.problems.metrics import METRICS


@pytest.mark.parametrize(("share", "text"), [(True, "62.5%"), (False, "0.6250")])
def test_a_metric_is_shown_as_its_row_says(scripted, call, monkeypatch, share, text):
    monkeypatch.setitem(METRICS, "accuracy", replace(METRICS["accuracy"], label="hit rate", share=share))
    sweep = scripted()
    sweep.trial([(1.0, 0.625)])
    heading, row = call("results", sweep.folder).splitlines()
    assert "hit rate" in heading
    assert text in row
    (page,) = contents([sweep.view()], live=False)
    assert page["metric"] == {"column": "val_accuracy", "label": "hit rate", "share": share, "decimals": 4}
    assert page["offers"][0]["text"] == text
    assert text in page["fragments"]["standings"]
    y = tuner.load(sweep.folder).plot.by_epoch(epsilon=1).layout.yaxis
    assert (y.title.text, y.tickformat) == ("Validation hit rate", ".2~%" if share else None)


@pytest.mark.parametrize(
    ("symbol", "heading", "title"), [("μ", "μ", "Inertia μ"), (None, "Inertia", "Inertia")]
)
def test_a_searched_setting_is_shown_as_its_field_says(scripted, call, monkeypatch, symbol, heading, title):
    monkeypatch.setitem(SETTINGS, "momentum", replace(SETTINGS["momentum"], label="Inertia", symbol=symbol))
    sweep = scripted(space={"momentum": [0.25, 0.5]})
    sweep.trial([(1.0, 0.625)], momentum=0.25)
    headings, row = (line.split() for line in call("results", sweep.folder).splitlines())
    assert dict(zip(headings, row, strict=True))[heading] == "0.25"
    (page,) = contents([sweep.view()], live=False)
    assert page["table"]["listed"]["momentum"] == heading
    assert tuner.load(sweep.folder).plot.by_setting("momentum").layout.xaxis.title.text == title
