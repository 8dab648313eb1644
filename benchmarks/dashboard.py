"""Build and open the dashboard of a very large sweep: python benchmarks/dashboard.py [--trials N]

The ledger is made up, in the driver's format: only its size matters here. Needs `chromium` on PATH.
"""

import argparse
import json
import math
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
from playwright.sync_api import sync_playwright

from dashboards.contents import as_script_json, contents
from search_spaces.space import Space
from search_spaces.sweep_file import SweepFile
from tuner.server.catalog import Watched
from tuner.storage import ledger
from tuner.storage.manifest import Facts, Manifest

EPOCHS = 40
VALIDATION_ROWS = 10_000
SPACE = Space.from_written(
    {
        "method": ["dpsgd", "d2p", "dp2", "d2p2"],
        "epsilon": {"low": 0.5, "high": 8.0, "log": True},
        "p_fraction": {"low": 0.1, "high": 1.0},
        "batch_size": {"low": 256, "high": 8192, "log": True},
        "gamma": {"low": 0.001, "high": 1.0, "log": True},
        "lr": {"low": 0.01, "high": 10.0, "log": True},
    }
)
BROWSER_FLAGS = ["--disable-gpu", "--disable-quic", "--disable-background-networking"]


def trial_events(number: int) -> Iterator[ledger.Event]:
    random = np.random.default_rng(number)
    params = SPACE.point(
        lambda name, entry: entry.values[number % 4] if name == "method" else entry.at(random.random())
    )
    yield {"event": "trial", "trial": number, "params": params, "epochs": EPOCHS, "repeat_of": None}
    fit = math.exp(-(math.log10(params["lr"]) ** 2) / 3)
    for epoch, noise in enumerate(random.normal(0, 0.004, EPOCHS).tolist(), 1):
        epsilon = params["epsilon"] * math.sqrt(epoch / EPOCHS)
        score = 0.1 + 0.8 * fit * epsilon / (epsilon + 0.15) * epoch / (epoch + 0.5) + noise
        yield {
            "event": "epoch",
            "trial": number,
            "epoch": epoch,
            **dict.fromkeys(("train_loss", "val_loss"), -math.log(score)),
            **dict.fromkeys(("val_balanced_accuracy", "val_auc"), score),
            "val_accuracy": round(score, 4),
            "standard_error": math.sqrt(score * (1 - score) / VALIDATION_ROWS),
            "class_hits": ",".join([str(round(score * VALIDATION_ROWS / 10))] * 10),
            "sigma": float(f"{4 / params['epsilon']:.4g}"),
            "p": round(params["p_fraction"] * 30_000) if "p_fraction" in params else None,
            **dict.fromkeys(("epsilon", "epsilon_nominal"), epsilon),
            "last_epoch": EPOCHS,
            "last_epsilon": params["epsilon"],
            "seconds": 1 + noise,
        }
    yield {"event": "end", "trial": number, "status": "complete", "error": None}


def append(folder: Path, trials: range) -> None:
    """Not through the ledger's writer, which would wait for the disk twice a trial."""
    with (folder / ledger.FILE).open("a") as file:
        for number in trials:
            for step, event in enumerate(trial_events(number)):
                event["time"] = 1.7e9 + 5 * number + step
                file.write(json.dumps(event, separators=(",", ":")) + "\n")


def write_sweep(folder: Path, trials: int) -> None:
    sweep = SweepFile.model_validate({"dataset": "fashion-mnist", "epochs": EPOCHS, "trials": trials})
    facts = Facts(55_000, [30_000], list("0123456789"), "cnn", "made up", None)
    facts = replace(facts, baseline=0.1, class_rows=[VALIDATION_ROWS // 10] * 10)
    Manifest(sweep, SPACE, facts, {}).write(folder)
    opening = {"event": "format", "version": ledger.FORMAT, "time": 1.7e9}
    (folder / ledger.FILE).write_text(json.dumps(opening) + "\n")
    append(folder, range(trials))


def opening_seconds(path: Path) -> tuple[float, float]:
    """Until the front is drawn and a new budget is answered, and until every figure is drawn."""
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"), args=BROWSER_FLAGS)
        page = browser.new_page(viewport={"width": 1440, "height": 900})
        began = time.perf_counter()
        page.goto(path.as_uri())
        page.wait_for_selector("#front .point", state="attached")
        page.fill("#budget", "3")
        page.wait_for_selector("#command:has-text('--epsilon 3 ')")
        answered = time.perf_counter() - began
        page.wait_for_selector("main:not(:has([aria-busy=true]))")
        return answered, time.perf_counter() - began


def refresh_seconds(folder: Path, trials: int) -> tuple[float, float, float]:
    """The server's first read, its read after one more trial, and its redrawing of the page's contents."""
    watched, times = Watched(folder), [time.perf_counter()]
    watched.version()
    times.append(time.perf_counter())
    append(folder, range(trials, trials + 1))
    times.append(time.perf_counter())
    watched.version()
    times.append(time.perf_counter())
    as_script_json(contents([watched.snapshot()[1]], live=True))
    return times[1] - times[0], times[3] - times[2], time.perf_counter() - times[3]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=10_000)
    trials = parser.parse_args().trials
    if not shutil.which("chromium"):
        parser.error("chromium is not on PATH. Install it, as with `apt install chromium`.")
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        write_sweep(folder, trials)
        began = time.perf_counter()
        subprocess.run([sys.executable, "-m", "tuner", "dashboard", folder], check=True, capture_output=True)
        built = time.perf_counter() - began
        page = folder / "dashboard.html"
        answered, drawn = opening_seconds(page)
        first, again, redrawn = refresh_seconds(folder, trials)
        rows = [
            ("`d2p2 dashboard`, the whole command", f"{built:.1f} s", "10 s"),
            ("Size of the file", f"{page.stat().st_size / 1e6:.1f} MB", "15 MB"),
            ("From opening it to an answer for a new budget", f"{answered:.2f} s", "3 s"),
            ("From opening it to the last figure", f"{drawn:.1f} s", ""),
            ("Server: first read of the ledger", f"{first:.1f} s", ""),
            ("Server: read after one more trial", f"{again * 1000:.0f} ms", ""),
            ("Server: new figures after one more trial", f"{redrawn:.1f} s", ""),
        ]
    print(f"| {trials:,} trials of {EPOCHS} epochs | Measured | Target |\n|---|---|---|")
    for row in rows:
        print(f"| {' | '.join(row)} |")


if __name__ == "__main__":
    main()
