import json

import pytest
from playwright.sync_api import expect

from dashboards.fit_contents import fit_contents
from tests.fits import MARKUP, killed, lines_before_the_model, statement_of
from tuner.reports.fit_page import fit_view
from tuner.results.records import Records


def shown(folder):
    return fit_contents(fit_view(Records(folder)))


def test_the_figure_has_every_score_with_its_interval_and_the_baseline(fits):
    traces, rows = shown(fits.tuned)["figure"]["data"], Records(fits.tuned).results
    drawn = [
        (y, y - below, y + above)
        for trace in traces
        if (bars := trace.get("error_y"))
        for y, below, above in zip(trace["y"], bars["arrayminus"], bars["array"], strict=True)
    ]
    expected = rows[["val_accuracy", "score_low", "score_high"]].itertuples(index=False, name=None)
    assert sorted(drawn) == [pytest.approx(row) for row in sorted(expected)]
    baseline = json.loads((fits.tuned / "model/metrics.json").read_text())["baseline"]
    assert [trace["y"] for trace in traces if "Guessing" in trace.get("name", "")] == [[baseline] * 2]


def test_the_budget_is_that_of_the_statement(fits):
    stated, charges = statement_of(fits.tuned), fit_view(Records(fits.tuned)).charges
    assert [(charge.what, charge.share) for charge in charges] == [
        (each["what"], pytest.approx((each["mu"] / stated["limits"]["mu"]) ** 2))
        for each in stated["releases"]
    ]
    assert "Not spent" not in shown(fits.tuned)["fragments"]["budget"]


def test_each_state_says_what_there_is(fits, tmp_path):
    untuned, stopped = shown(fits.untuned)["fragments"], shown(fits.stopped)["fragments"]
    assert "No trial was run" in untuned["runs"]
    assert "band" not in untuned["caption"]
    assert "held out of its training" in untuned["opening"]
    assert "ε is per row, not per person" in untuned["opening"]
    assert "was stopped" in stopped["opening"]
    assert "Not spent</span><b>100.00%" in stopped["budget"]
    early = shown(killed(fits.tuned, tmp_path / "early", lines_before_the_model(fits.tuned)))["fragments"]
    assert "There is no model yet" in early["opening"]
    assert early["runs"].count("Trial ") == 3


@pytest.mark.needs("chromium")
@pytest.mark.parametrize(("width", "scheme"), [(1280, "light"), (375, "dark")])
def test_the_page_opens_with_the_statement_and_keeps_text_as_text(visit, fits, width, scheme):
    page = visit((fits.tuned / "dashboard.html").as_uri(), width, color_scheme=scheme)
    sentence = (fits.tuned / "model/privacy.txt").read_text().splitlines()[0]
    expect(page.locator(".guarantee")).to_have_text(sentence)
    expect(page.locator("#figure .errorbar")).to_have_count(4)
    expect(page.locator("#survey").get_by_role("rowheader", name=MARKUP)).to_be_visible()
    expect(page.locator("#survey dt", has_text=MARKUP)).to_be_visible()
    expect(page.locator("#survey td", has_text=MARKUP)).to_have_count(1)
    expect(page.locator("img")).to_have_count(0)
    assert page.evaluate("document.documentElement.scrollWidth") <= width


@pytest.mark.needs("chromium")
def test_a_live_page_fills_in_as_the_fit_goes_on(visit, served, fits, tmp_path):
    folder = killed(fits.tuned, tmp_path / "runs/fit", 2)
    page = visit(served)
    expect(page.get_by_label("Compare fit")).to_be_disabled()
    page.locator("#open-fit").click()
    expect(page.locator("#figure")).to_contain_text("No score has been released yet")
    killed(fits.tuned, folder, None)
    expect(page.locator(".state")).to_have_text("Finished")
    expect(page.locator("#figure .errorbar")).to_have_count(4)
    expect(page.locator("#survey").get_by_role("rowheader", name=MARKUP)).to_be_visible()
    expect(page.locator("img")).to_have_count(0)
