"""`d2p2 serve` in a real browser, while sweeps run."""

import pytest
from playwright.sync_api import expect

from tuner.storage.folder import locked

pytestmark = pytest.mark.needs("chromium")

RANGES = "plot => [plot.layout.xaxis.range, plot.layout.yaxis.range]"


def test_a_new_trial_appears_and_the_readers_choices_stay(scripted, served, visit, point_on):
    sweep = scripted("team/a b")
    with locked(sweep.folder):
        page = visit(f"{served}view?sweep=team/a%20b")
        expect(page.locator(".empty")).to_contain_text("No trials yet")
        sweep.trial([(0.6, 0.5), (1.5, 0.7), (6, 0.8)])
        sweep.trial([(1, 0.55)], "dp2")
        expect(page.locator("#table tbody tr")).to_have_count(2)
        expect(page.locator(".state")).to_have_text("Running")

        page.fill("#budget", "3")
        page.mouse.click(*point_on(page, "front", 1.5, 0.7))
        expect(page.locator("#selection-title")).to_have_text("Trial 0, epoch 2")
        plot = page.locator("#front .plot")
        whole = plot.evaluate(RANGES)
        corners = point_on(page, "front", 0.8, 0.78), point_on(page, "front", 4, 0.6)
        page.mouse.move(*corners[0])
        page.mouse.down()
        page.mouse.move(*corners[1], steps=3)
        page.mouse.up()
        reset = page.locator("#front").get_by_role("button", name="Reset zoom")
        expect(reset).to_be_visible()
        zoomed = plot.evaluate(RANGES)
        assert zoomed != whole
        plot.locator(".traces", has_text="dp2").locator(".legendtoggle").click()
        expect(plot.locator(".traces", has_text="dp2")).to_have_css("opacity", "0.5")
        page.click("#settings-tab-2")

        sweep.trial([(2.5, 0.75), (7.5, 0.95)], "d2p2")
        sweep.stop()
        expect(page.locator(".state")).to_have_text("Finished")
    expect(page.locator("#table tbody tr")).to_have_count(3)
    expect(plot.locator(".legendtext", has_text="d2p2")).to_be_visible()
    expect(page.locator(".score strong")).to_have_text("75.0%")
    expect(page.locator("#budget")).to_have_value("3")
    expect(page.locator("#selection-title")).to_have_text("Trial 0, epoch 2")
    expect(page.locator("#settings-tab-2")).to_be_focused()
    expect(page.locator("#settings-tab-2")).to_have_attribute("aria-pressed", "true")
    expect(plot.locator(".traces", has_text="dp2")).to_have_css("opacity", "0.5")
    assert plot.evaluate(RANGES) == zoomed

    reset.click()
    expect(reset).to_be_hidden()
    assert plot.evaluate(RANGES)[1][1] > 0.95


def test_the_list_grows_and_leads_to_a_comparison(scripted, served, visit):
    scripted("first").trial([(1, 0.6)])
    page = visit(served)
    page.get_by_label("Compare first").check()
    scripted("R&D #2").trial([(1, 0.7)])
    page.get_by_label("Compare R&D #2").check()
    page.click("#compare")
    expect(page.locator("#sweeps button")).to_have_text(["R&D #2", "first"])
    expect(page.locator("#other-1")).to_contain_text("60.0%")
    page.get_by_role("link", name="All sweeps").click()
    page.get_by_role("link", name="R&D #2").click()
    expect(page.locator("h1")).to_have_text("R&D #2")


def test_a_page_says_when_it_has_lost_its_server_and_recovers(served, browser):
    # Not through `visit`: the browser logs each failed request as an error.
    with browser.new_context() as context:
        page = context.new_page()
        page.goto(served)
        expect(page.locator("h2")).to_have_text("No sweeps here yet")
        context.set_offline(True)
        expect(page.locator("#connection")).to_contain_text("The server does not answer")
        context.set_offline(False)
        expect(page.locator("#connection")).to_be_hidden()
