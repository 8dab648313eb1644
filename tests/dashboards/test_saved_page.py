"""The saved file, in a real browser."""

import csv
import json
import shlex
import struct
from xml.etree import ElementTree

import pytest
import yaml
from playwright.sync_api import expect
from scipy.stats import binomtest

from dashboards.answers import opening
from tuner.formatting import epsilon_text

pytestmark = pytest.mark.needs("chromium")


def downloaded(page, button):
    with page.expect_download() as download:
        button.click()
    return download.value.path()


@pytest.fixture
def small(scripted):
    sweep = scripted(rows=5000)
    sweep.trial([(0.50001, 0.6), (0.9, 0.7)], lr=0.1)
    sweep.trial([(1.23401, 0.65), (1.9, 0.8), (3.9, 0.85)], "d2p2", lr=2.5)
    sweep.trial([(1.50001, 0.66), (2.7, 0.69)], status="pruned", lr=0.02)
    sweep.trial([(None, 0.9)], "sgd")
    sweep.trial(status="failed", error="Out of memory")
    sweep.stop()
    return sweep


def test_a_downloaded_config_is_the_exported_one_and_trains_within_its_budget(
    real, visit, call, tmp_path, monkeypatch
):
    page = visit((real.folder / "dashboard.html").as_uri(), permissions=["clipboard-read", "clipboard-write"])
    page.fill("#budget", "3")
    page.click("#copy")
    expect(page.locator("#copy")).to_have_text("Copied")
    program, *arguments = shlex.split(page.evaluate("navigator.clipboard.readText()"))
    monkeypatch.chdir(real.folder.parent)
    call(*arguments)
    config = downloaded(page, page.locator("#download"))
    assert program == "d2p2"
    assert config.read_bytes() == (real.folder.parent / "best.yaml").read_bytes()

    trained = json.loads(call("train", config, "--seed", 1, "--out", tmp_path / "model", "--json"))
    assert trained["epsilon"] <= 3
    expect(page.locator("#offer")).to_contain_text(f"ε = {epsilon_text(trained['epsilon'])} at")

    # At an offer's exact cost it is bought, and a hair under it is not.
    cost = yaml.safe_load(real.export(8))["expect"]["epsilon"]
    for budget in (cost, cost * (1 - 1e-12)):
        page.fill("#budget", repr(budget))
        assert downloaded(page, page.locator("#download")).read_text("utf-8") == real.export(budget)


def test_the_budget_moves_by_typing_dragging_and_keys(small, saved):
    page = saved(small)
    score = page.locator(".score strong")
    expect(score).to_have_text("80.0%")
    expect(page.locator("#half")).to_contain_text("ε ≤ 170.0%−10.0 points")
    expect(page.locator("#double")).to_contain_text("ε ≤ 485.0%+5.0 points")

    page.fill("#budget", "0,6")
    expect(page.locator("#offer")).to_contain_text("ε = 0.5001 at δ = 1e-05")
    page.fill("#budget", "0.5")
    expect(page.locator("#offer")).to_have_text("Nothing fits ε ≤ 0.5. The smallest ε on offer is 0.5001.")
    for mistake in ("", "-1", "three", "1,500"):
        page.fill("#budget", mistake)
        expect(page.locator("#offer")).to_contain_text("Type a budget above 0")
        expect(page.locator("#download")).to_be_hidden()

    track = page.locator("#slider").bounding_box()
    page.mouse.move(track["x"] + 8, track["y"] + 12)
    page.mouse.down()
    page.mouse.move(track["x"] + track["width"], track["y"] + 12, steps=3)
    page.mouse.up()
    expect(page.locator("#budget")).to_have_value("8")
    expect(score).to_have_text("85.0%")
    page.keyboard.press("ArrowLeft")
    expect(page.locator("#command")).to_contain_text("--epsilon 7.5 ")
    assert page.locator("#front .plot").evaluate("plot => plot.layout.shapes[0].x0") == 7.5

    page.keyboard.press("Tab")
    for budget in ("3.75", "1.875"):
        page.keyboard.press("Enter")
        expect(page.locator("#budget")).to_have_value(budget)


def test_clicking_a_dominated_point_shows_its_config_and_curves(small, saved, point_on):
    page = saved(small)
    place = point_on(page, "front", 1.501, 0.66)
    page.mouse.move(*place)
    expect(page.locator("#front .hovertext")).to_contain_text("ε 1.501")
    page.mouse.click(*place)
    expect(page.locator("#selection-title")).to_have_text("Trial 2, epoch 1")
    expect(page.locator("#selection-config")).to_contain_text("ε1.501")
    expect(page.locator("#selection-config")).to_contain_text("lr0.02")
    expect(page.locator("[aria-busy=true]")).to_have_count(0)
    curves = page.locator("#selection .plot").evaluate_all("plots => plots.map(plot => plot.data.at(-1).y)")
    assert curves == [[0.66, 0.69], [0.34, 0.31], [1.501, 2.7]]

    page.click("#best-dpsgd-2")
    page.click("#adopt")
    expect(page.locator("#budget")).to_have_value("0.9")
    page.locator("#failures").get_by_label("Trial 4").click()
    expect(page.locator("#selection-error")).to_have_text("Out of memory")
    expect(page.locator("#selection-curves")).to_be_hidden()


def test_the_table_sorts_filters_pages_and_downloads(small, saved):
    for _ in range(12):
        small.trial([(5, 0.1)], "dp2", lr=0.05)
    page = saved(small)
    trials = page.locator("#table tbody td:first-child")
    page.click("#next")
    expect(trials).to_have_text(["15", "16"])
    page.locator("#table").get_by_role("button", name="accuracy").press("Enter")
    page.keyboard.press("Enter")
    assert trials.all_inner_texts()[:4] == ["3", "1", "0", "2"]
    page.check("#filter-front")
    expect(trials).to_have_text(["1", "0"])
    page.uncheck("#filter-front")
    page.fill("#filter-text", "memory")
    expect(trials).to_have_text(["4"])
    page.fill("#filter-text", "lr < 0.2 accuracy>=60%")
    page.select_option("#filter-method", "dpsgd")
    expect(trials).to_have_text(["0", "2"])
    rows = csv.DictReader(downloaded(page, page.locator("#csv")).read_text().splitlines())
    assert [(row["trial"], row["epsilon"], row["p"]) for row in rows] == [("0", "0.9", ""), ("2", "2.7", "")]


def test_figures_save_as_svg_and_png(small, saved):
    page = saved(small)
    svg = ElementTree.parse(downloaded(page, page.locator("#front").get_by_label("Save as SVG")))
    assert "sgd, not private: 90.0%" in set(svg.getroot().itertext())
    png = downloaded(page, page.locator("#front").get_by_label("Save as PNG")).read_bytes()
    assert png.startswith(b"\x89PNG")
    assert struct.unpack(">I", png[16:20])[0] >= 1440


def test_the_opening_and_the_classes_follow_the_budget(scripted, saved):
    names = ["common", "<b>rare</b>", "absent"]
    sweep = scripted(rows=400, facts={"classes": names, "class_rows": [380, 20, 0], "baseline": 0.95})
    sweep.trial([(0.9, 0.95)], hits="0,380")
    sweep.trial([(3.9, 0.99)], hits="17,379")
    page = saved(sweep)
    for budget, guesses, hits in ((1, True, 0), (4, False, 17)):
        page.fill("#budget", str(budget))
        expect(page.locator("#opening")).to_have_text(opening(sweep.view(), budget))
        assert page.locator("#opening.guesses").count() == guesses
        low, high = binomtest(hits, 20).proportion_ci(method="wilson")
        cells = ["<b>rare</b>", "20", str(hits), f"{hits / 20:.1%}", f"{low:.1%} to {high:.1%}", ""]
        expect(page.locator("#class-rows tr:first-child > *")).to_have_text(cells)
    expect(page.locator("#classes-note")).to_contain_text("Classes with no validation row: 1.")
    page.fill("#budget", "0.1")
    expect(page.locator("#opening")).to_contain_text("Nothing fits")
    expect(page.locator("#classes")).to_be_hidden()


@pytest.mark.parametrize(("rows", "remark"), [(50, "no clear difference"), (5000, "+5.0 points")])
def test_double_the_budget_gains_only_what_the_rows_can_show(scripted, saved, rows, remark):
    sweep = scripted(rows=rows)
    sweep.trial([(1.9, 0.8), (3.9, 0.85)])
    page = saved(sweep)
    page.fill("#budget", "2")
    expect(page.locator("#double")).to_contain_text(remark)


def test_users_text_stays_text(scripted, saved):
    name = "<b>R&D</b></script> %{x} $a$"
    error = '=SUM(A1) "<i>x</i>" <!--'
    first = scripted("it's here", space={"model.<u>w</u>": ["<s>a</s>", "b"]}, model="mlp")
    for place, value in enumerate(["<s>a</s>", "b"], 1):
        first.trial([(place, 0.5 + place / 10)], **{"model.<u>w</u>": value})
    first.trial(status="failed", error=error, **{"model.<u>w</u>": "b"})
    second = scripted("second", title=name)
    second.trial([(1, 0.7)])
    page = saved(first, second)
    expect(page.locator("#front .legendtext").get_by_text(name, exact=True)).to_be_visible()
    expect(page.locator("#matters .annotation").get_by_text("<s>a</s>", exact=True)).to_be_visible()
    expect(page.locator("#matters .xtick").get_by_text("model.<u>w</u>", exact=True)).to_be_visible()
    expect(page.locator("#failures pre")).to_have_text(error)
    assert shlex.split(page.inner_text("#command"))[2] == "it's here"
    rows = list(csv.DictReader(downloaded(page, page.locator("#csv")).read_text().splitlines()))
    assert rows[2]["error"] == f"'{error}"
    assert page.locator("main :is(b, i, u, s)").count() == 0
    page.click("#sweep-1")
    expect(page.locator("h1")).to_have_text(name)


def test_overlaid_sweeps_warn_and_a_click_crosses_between_them(small, scripted, saved, point_on):
    other = scripted("other", metric="loss", delta=1e-6, fingerprint="other rows")
    other.trial([(1.1, 0.77)], "dp2")
    page = saved(small, other)
    expect(page.locator(".notice.warning:visible")).to_contain_text(
        ["data differ", "δ differs", "metric differs"]
    )
    expect(page.locator("#other-1")).to_contain_text("0.2300loss")
    page.mouse.click(*point_on(page, "front", 1.1, 0.77))
    expect(page.locator("h1")).to_have_text("other")
    expect(page.locator(".score")).to_have_text("0.2300 validation loss")
    expect(page.locator("#selection-config")).to_contain_text("dp2")


def test_a_narrow_dark_page_fits_and_can_turn_light(real, visit):
    page = visit((real.folder / "dashboard.html").as_uri(), width=400, color_scheme="dark")
    assert page.evaluate("document.documentElement.scrollWidth") == 400
    expect(page.locator(".chart:visible")).to_have_count(14)
    paper, card = page.locator("#front .main-svg").first, page.locator("#front")
    for colour in ("rgb(25, 29, 36)", "rgb(255, 255, 255)"):
        expect(paper).to_have_css("background-color", colour)
        expect(card).to_have_css("background-color", colour)
        page.click("#scheme")


def test_a_sweep_with_little_to_show_says_so(scripted, saved):
    trials = {
        "No trials yet": [],
        "No results yet": [{"status": "running"}],
        "Every trial failed": [{"status": "failed", "error": "No such column"}] * 2,
        "Every trial diverged": [{"points": [(1, 0.1)], "status": "diverged"}],
        "Only sgd has a result": [{"points": [(None, 0.9)], "method": "sgd"}],
        "its front is a single point": [{"points": [(20, 0.5)]}],
    }
    sweeps = [scripted(f"sweep-{place}") for place in range(len(trials))]
    for sweep, scripts in zip(sweeps, trials.values(), strict=True):
        for script in scripts:
            sweep.trial(**script)
    page = saved(*sweeps)
    for place, message in enumerate(trials):
        page.click(f"#sweep-{place}")
        expect(page.locator("[data-fragment=notices]")).to_contain_text(message)
        expect(page.locator("[aria-busy=true]")).to_have_count(0)
    expect(page.locator("#offer")).to_contain_text("The smallest ε on offer is 20.")
