"""How good a front each search finds for its compute. Usage: python benchmarks/search.py --help"""

import argparse
import json
import math
import warnings
from concurrent.futures import ProcessPoolExecutor
from itertools import product
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import numpy as np
import optuna
import plotly.graph_objects as go
import torch
from plotly.subplots import make_subplots
from search_runs import ours, peer
from search_tasks import TASKS, prepared

PEER_TRIALS = 80
SEARCHES = ("ours", "tpe", "random")
# Each line of the table: its name, the search that it comes from, and which of that search's curves.
LINES = [
    ("d2p2 `pareto`", "ours", "scores"),
    ("Optuna TPE (the peer)", "tpe", "scores"),
    ("the peer, every epoch counted", "tpe", "every_epoch"),
    ("random", "random", "scores"),
    ("`pareto`, choosing by best score", "ours", "best_row"),
]
COLOURS = ("#0072b2", "#d55e00", "#e69f00", "#777777")
SHARES = (1 / 30, 1 / 15, 1 / 4, 1)


def measure(task: str, search: str, seed: int, path: Path, share: float) -> None:
    torch.set_num_threads(1)
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    warnings.simplefilter("ignore", optuna.exceptions.ExperimentalWarning)
    ready = prepared(task, seed)
    epochs = round(PEER_TRIALS * ready.manifest.sweep.epochs * share)
    if search == "tpe":
        found = peer(ready, PEER_TRIALS, optuna.samplers.TPESampler(seed=seed))
    elif search == "random":
        found = peer(ready, PEER_TRIALS, optuna.samplers.RandomSampler(seed=seed))
    else:
        found = ours(ready, epochs)
    path.write_text(json.dumps(found))


def curves(runs: list[dict[str, Any]], key: str) -> np.ndarray:
    """Seeds by epochs, in percent. A run that diverged used fewer epochs, and keeps its last score."""
    length = max(len(run[key]) for run in runs)
    return 100 * np.array([np.pad(run[key], (0, length - len(run[key])), mode="edge") for run in runs])


def table(found: dict[tuple[str, str], list[dict[str, Any]]], task: str) -> str:
    theirs = curves(found[task, "tpe"], "scores")
    goal, total = np.median(theirs[:, -1]), theirs.shape[1]
    counts = [round(total * share) for share in SHARES]
    rows = [
        [task, *(f"{count} epochs" for count in counts), "Epochs to match the peer", "Searcher's time"],
        ["---"] * 7,
    ]
    for name, search, key in LINES:
        if runs := found.get((task, search)):
            scores = curves(runs, key)
            at = [scores[:, count - 1] if count <= scores.shape[1] else None for count in counts]
            cells = ["" if s is None else f"{np.median(s):.2f} ({s.min():.1f}–{s.max():.1f})" for s in at]
            reached = np.flatnonzero(np.median(scores, axis=0) >= goal) + 1
            match = f"{reached[0]} (1/{total / reached[0]:.1f})" if len(reached) else "not reached"
            own = (
                f"{np.median([run['search_share'] for run in runs]):.1%}" if "search_share" in runs[0] else ""
            )
            rows.append([name, *cells, match, own])
    return "\n".join(f"| {' | '.join(row)} |" for row in rows)


def plot(found: dict[tuple[str, str], list[dict[str, Any]]], tasks: list[str]) -> go.Figure:
    figure = make_subplots(cols=len(tasks), subplot_titles=tasks, horizontal_spacing=0.05)
    for column, task in enumerate(tasks, 1):
        for (name, search, key), colour in zip(LINES, COLOURS, strict=False):
            if runs := found.get((task, search)):
                scores = curves(runs, key)
                x = np.arange(1, scores.shape[1] + 1)
                band = {"x": [*x, *x[::-1]], "y": [*scores.min(axis=0), *scores.max(axis=0)[::-1]]}
                figure.add_scatter(
                    **band,
                    fill="toself",
                    fillcolor=colour,
                    opacity=0.12,
                    line_width=0,
                    showlegend=False,
                    row=1,
                    col=column,
                )
                figure.add_scatter(
                    x=x,
                    y=np.median(scores, axis=0),
                    name=name.replace("`", ""),
                    line_color=colour,
                    showlegend=column == 1,
                    row=1,
                    col=column,
                )
        goal, top = (
            np.median(curves(found[task, "tpe"], "scores")[:, -1]),
            curves(found[task, "ours"], "scores").max(),
        )
        figure.add_hline(goal, line_dash="dot", line_color="#444", line_width=1, row=1, col=column)
        figure.update_yaxes(range=[goal - 3 * max(top - goal, 1), top + 0.2], row=1, col=column)
    figure.update_xaxes(
        type="log",
        range=[1, math.log10(10 * PEER_TRIALS)],
        title="epochs trained",
        tickvals=[10, 40, 100, 200, 800],
    )
    figure.update_layout(
        template="simple_white",
        yaxis_title="front score, % on test rows",
        legend={"orientation": "h", "y": -0.22},
        margin={"t": 40, "r": 20},
    )
    return figure


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tasks", nargs="+", choices=TASKS, default=list(TASKS))
    parser.add_argument("--searches", nargs="+", choices=SEARCHES, default=SEARCHES[:2])
    parser.add_argument("--seeds", nargs="+", type=int, default=range(5))
    parser.add_argument("--share", type=float, default=1, help="our epochs, as a share of the peer's")
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument(
        "--out", type=Path, default=Path("runs/search"), help="searches found here are not run again"
    )
    options = parser.parse_args()
    options.out.mkdir(parents=True, exist_ok=True)
    searches = dict.fromkeys(["tpe", "ours", *options.searches])
    paths = {
        run: options.out / "{}-{}-{}.json".format(*run)
        for run in product(options.tasks, searches, options.seeds)
    }
    for task in options.tasks:
        prepared(task, 0)  # downloads and compiles once, before the workers start
    with ProcessPoolExecutor(options.workers, get_context("spawn")) as pool:
        for job in [
            pool.submit(measure, *run, path, options.share)
            for run, path in paths.items()
            if not path.exists()
        ]:
            job.result()
    found: dict[tuple[str, str], list[dict[str, Any]]] = {}
    for (task, search, _), path in paths.items():
        found.setdefault((task, search), []).append(json.loads(path.read_text()))
    print("\n\n".join(table(found, task) for task in options.tasks))
    plot(found, options.tasks).write_html(options.out / "search.html")
    print(f"\nThe plot is in {options.out / 'search.html'}")


if __name__ == "__main__":
    main()
