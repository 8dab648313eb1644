import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import pytest
from playwright.sync_api import expect, sync_playwright

from search_spaces.space import Space
from search_spaces.sweep_file import SweepFile
from tests.needs import chromium
from tuner.reports.pages import view_of, write_dashboard
from tuner.results.records import Records
from tuner.storage import ledger
from tuner.storage.manifest import Facts, Manifest

SPACE = {
    "method": ["sgd", "dpsgd", "d2p", "dp2", "d2p2"],
    "sigma": {"low": 0.5, "high": 20.0, "log": True},
    "batch_size": {"low": 16, "high": 512, "log": True},
    "gamma": {"low": 0.001, "high": 1.0, "log": True},
    "lr": {"low": 0.01, "high": 10.0, "log": True},
}
QUIET = ["--disable-background-networking", "--disable-component-update", "--disable-sync", "--disable-quic"]


class Scripted:
    """A sweep folder whose results the test dictates."""

    def __init__(self, folder, space=None, fingerprint="rows", title=None, rows=None, facts=None, **settings):
        """With `rows` validation rows, epochs have a standard error. Without, the ledger is an old one."""
        self.rows = rows
        self.folder, self.space, self.trials = folder, SPACE | (space or {}), 0
        folder.mkdir(parents=True)
        sweep = SweepFile.model_validate({"dataset": "digits", "name": title or folder.name, **settings})
        usual = Facts(1000, [650], list("0123456789"), "linear", fingerprint, None)
        facts = replace(usual, **facts or {})
        Manifest(sweep, Space.from_written(self.space), facts, {}).write(folder)
        self.writer = ledger.Writer(folder, 0)
        self.writer.append({"event": "start", "setup_seconds": 0})

    def trial(
        self, points=(), method="dpsgd", status="complete", error=None, repeat_of=None, hits=None, **params
    ):
        """Each point is an epoch's (ε, accuracy). Its loss is 1 - accuracy."""
        number, self.trials = self.trials, self.trials + 1
        params = {"method": method, "sigma": 2.0, "batch_size": 64, "gamma": 0.03, "lr": 0.3, **params}
        start = {"params": params, "epochs": len(points), "repeat_of": repeat_of}
        self.writer.append({"event": "trial", "trial": number, **start})
        for epoch, (epsilon, accuracy) in enumerate(points, 1):
            row = {"epoch": epoch, "epsilon": epsilon, "val_accuracy": accuracy, "val_loss": 1 - accuracy}
            row |= {"sigma": params["sigma"] if epsilon is not None else None, "seconds": 2.0}
            row |= {"p": 455 if method.endswith("p2") else None}
            row |= {"last_epoch": len(points), "last_epsilon": points[-1][0]}
            if self.rows:
                row |= {"standard_error": (accuracy * (1 - accuracy) / self.rows) ** 0.5, "class_hits": hits}
            self.writer.append({"event": "epoch", "trial": number, **row})
        if status != "running":
            self.writer.append({"event": "end", "trial": number, "status": status, "error": error})
        return number

    def stop(self, reason="trials"):
        self.writer.append({"event": "stop", "reason": reason})

    def view(self):
        return view_of(Records(self.folder))


@pytest.fixture
def scripted(tmp_path):
    made = []

    def make(name="sweep", **options):
        made.append(Scripted(tmp_path / "runs" / name, **options))
        return made[-1]

    yield make
    for sweep in made:
        sweep.writer.close()


@pytest.fixture(scope="session")
def real(sweep_without_ray, tmp_path_factory):
    """Really trained, with every method and with reruns."""
    space = {
        "method": SPACE["method"],
        "batch_size": {"low": 250, "high": 600},
        "lr": {"low": 0.2, "high": 2},
    }
    sweep = {"dataset": "digits", "model": "linear", "epochs": 3, "trials": 15, "repeats": 2, "space": space}
    return sweep_without_ray(sweep | {"search": "random"}, tmp_path_factory.mktemp("real") / "digits")


@pytest.fixture(scope="module")
def browser():
    """For a module only: Playwright leaves an event loop running in this thread until it stops."""
    path = chromium()
    assert path, 'Mark a test that opens a browser with `@pytest.mark.needs("chromium")`.'
    expect.set_options(timeout=30_000)
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=path, args=["--disable-gpu", *QUIET])


@pytest.fixture
def visit(browser):
    """Opens an address. The test then fails on any console error, or any request that leaves that address."""
    contexts, problems = [], []

    def open_page(address, width=1280, **options):
        contexts.append(
            browser.new_context(viewport={"width": width, "height": 900}, reduced_motion="reduce", **options)
        )
        page = contexts[-1].new_page()
        home = address if address.startswith("file:") else "/".join(address.split("/")[:3]) + "/"
        own = (home, "blob:", "data:")
        page.on("console", lambda message: message.type == "error" and problems.append(message.text))
        page.on("pageerror", lambda error: problems.append(error.stack))
        page.on("request", lambda request: request.url.startswith(own) or problems.append(request.url))
        page.goto(address)
        expect(page.locator("[aria-busy=true]")).to_have_count(0)
        return page

    yield open_page
    for context in contexts:
        context.close()
    assert problems == []


@pytest.fixture
def saved(visit, tmp_path):
    def open_saved(*sweeps, **options):
        path = tmp_path / "page.html"
        write_dashboard([Records(sweep.folder) for sweep in sweeps], path)
        return visit(path.as_uri(), **options)

    return open_saved


@pytest.fixture(scope="session")
def point_on():
    def pixel(page, figure, x, y):
        """Where a figure draws a point, once it is scrolled into view."""
        expect(page.locator("[aria-busy=true]")).to_have_count(0)
        plot = page.locator(f"[data-figure='{figure}'] .plot")
        plot.scroll_into_view_if_needed()
        return plot.evaluate(
            """(plot, [x, y]) => {
                const {xaxis, yaxis} = plot._fullLayout, box = plot.getBoundingClientRect();
                return [box.x + xaxis._offset + xaxis.d2p(x), box.y + yaxis._offset + yaxis.d2p(y)];
            }""",
            [x, y],
        )

    return pixel


@pytest.fixture
def served(tmp_path):
    """The address of `d2p2 serve`, on the folder that holds the scripted sweeps."""
    (tmp_path / "runs").mkdir(exist_ok=True)
    command = [Path(sys.executable).with_name("d2p2"), "serve", "runs", "--port", "0"]
    with subprocess.Popen(command, cwd=tmp_path, stdout=subprocess.PIPE, text=True) as server:
        try:
            yield server.stdout.readline().strip()
        finally:
            server.terminate()
