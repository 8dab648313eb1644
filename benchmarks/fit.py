"""Score `fit` with its defaults, on rows that it never saw. Run it with two idle cores.

python benchmarks/fit.py            six tables, beside boosted trees that are not private
python benchmarks/fit.py intervals  how often a fit's interval holds, over five folds of each table
python benchmarks/fit.py sweeps     the same tables by `run`, `export` and `train`
python benchmarks/fit.py regression two tables with a number to predict, beside least squares
python benchmarks/fit.py fashion    FashionMNIST with scattering features, on its test set
python benchmarks/fit.py scale      the time and memory of a fit of adult, and of ten times its rows
"""

import argparse
import statistics
import subprocess
import sys
import tempfile
import time
import warnings
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import psutil
import torch
from fit_tables import REGRESSIONS, TABLES, Table, split
from sklearn.ensemble import HistGradientBoostingClassifier
from sklearn.linear_model import LinearRegression
from sklearn.metrics import r2_score, roc_auc_score

import tuner
from trainables import load_model
from trainables.config.task import Task
from trainables.datasets import load
from tuner.cluster.local_ray import connected

FASHION_TARGETS = {3: 0.89}
MOST_SECONDS = 90  # the target for a fit of adult


class Result(NamedTuple):
    outside: float  # the score on rows that the fit never saw
    held: bool  # whether the fit's interval holds that score


def judged(name: str, fitted: tuner.Fit, outside: float, began: float) -> Result:
    print(
        f"{name} at ε = {fitted.epsilon:g}: {outside:.4f} outside. The fit said {fitted.score:.4f} "
        f"({fitted.score_low:.4f} to {fitted.score_high:.4f}), in {time.perf_counter() - began:.0f} s.",
        file=sys.stderr,
    )
    return Result(outside, fitted.score_low <= outside <= fitted.score_high)


def score(metric: str, labels: pd.Series, classes: list[str], probabilities: np.ndarray) -> float:
    truth = labels.astype(str).to_numpy()
    if metric == "auc":
        return float(roc_auc_score(truth == classes[1], probabilities[:, 1]))
    return float(np.mean(np.array(classes)[probabilities.argmax(axis=1)] == truth))


def shown(metric: str, value: float) -> str:
    return f"{value:.3f}" if metric in ("auc", "r2") else f"{100 * value:.1f}"


def summary(metric: str, results: list[Result]) -> str:
    scores = [result.outside for result in results]
    mean, least, most = (shown(metric, figure(scores)) for figure in (statistics.mean, min, max))
    return f"{mean} ({least}–{most})"


def held(results: list[Result]) -> str:
    return f"{sum(result.held for result in results)} of {len(results)}"


def boosted_trees(table: Table, rows: pd.DataFrame, kept_out: pd.DataFrame) -> float:
    inputs = pd.concat([rows, kept_out]).drop(columns=table.label)
    for name in inputs.select_dtypes(exclude="number"):
        # The trees take 255 categories at most.
        common = inputs[name].value_counts().index[:255]
        inputs[name] = inputs[name].where(inputs[name].isin(common)).astype("category")
    trees = HistGradientBoostingClassifier(random_state=0)
    trees.fit(inputs[: len(rows)], rows[table.label].astype(str))
    probabilities = trees.predict_proba(inputs[len(rows) :])
    return score(table.metric, kept_out[table.label], list(trees.classes_), probabilities)


def fit_table(name: str, rows: pd.DataFrame, kept_out: pd.DataFrame, epsilon: float, **keys: int) -> Result:
    table = TABLES[name]
    with tempfile.TemporaryDirectory() as scratch:
        inside, outside = Path(scratch, "rows.csv"), Path(scratch, "kept-out.csv")
        rows.to_csv(inside, index=False)
        kept_out.to_csv(outside, index=False)
        began = time.perf_counter()
        fitted = tuner.fit(
            inside,
            Path(scratch, "fit"),
            epsilon=epsilon,
            label=table.label,
            metric=table.metric,
            progress=False,
            **keys,
        )
        classes, probabilities = list(fitted.model.classes), fitted.model.predict_proba(outside)
        return judged(name, fitted, score(table.metric, kept_out[table.label], classes, probabilities), began)


def tables(options: argparse.Namespace) -> None:
    budgets = options.epsilon or [1, 3, 8]
    splits = {name: split(name, options.cache) for name in options.tables}
    columns = ["Table", "Rows", *(f"ε = {epsilon:g}" for epsilon in budgets)]
    columns += ["Boosted trees, not private", "Floor at ε = 1, 8"]
    print(f"| {' | '.join(columns)} |\n{'|---' * len(columns)}|")
    with connected():  # one Ray serves all the fits
        for name, (rows, kept_out) in splits.items():
            table = TABLES[name]
            by_budget = [
                [fit_table(name, rows, kept_out, epsilon) for _ in range(options.repeats)]
                for epsilon in budgets
            ]
            floors = ", ".join(shown(table.metric, floor) for floor in (table.floors or {}).values())
            cells = [f"{name}, {table.metric}", f"{len(rows):,}"]
            cells += [summary(table.metric, repeats) for repeats in by_budget]
            cells += [shown(table.metric, boosted_trees(table, rows, kept_out)), floors or "none"]
            print(f"| {' | '.join(cells)} |", flush=True)
    print(f"\nEach score is the mean (range) of {options.repeats} fits.")


def intervals(options: argparse.Namespace) -> None:
    """Fits on one split share its luck, so each fold keeps out other rows. They skip tuning, for speed."""
    print("| Table | Interval held |\n|---|---|")
    for name in options.tables:
        results = [
            fit_table(name, *split(name, options.cache, fold), epsilon, trials=1)
            for fold in range(5)
            for epsilon in options.epsilon or [1, 8]
        ]
        print(f"| {name} | {held(results)} |", flush=True)


def swept(name: str, rows: pd.DataFrame, kept_out: pd.DataFrame, options: argparse.Namespace) -> list[str]:
    """For each budget, the scores of the models that the exported config trains."""
    table, cells = TABLES[name], []
    with tempfile.TemporaryDirectory() as scratch:
        inside, outside, config = (Path(scratch, file) for file in ("rows.csv", "kept-out.csv", "best.yaml"))
        rows.to_csv(inside, index=False)
        kept_out.to_csv(outside, index=False)
        dataset = {"path": str(inside), "label": table.label}
        sweep = tuner.run(
            {"dataset": dataset, "metric": table.metric}, Path(scratch, "sweep"), progress=False
        )
        for epsilon in options.epsilon or [1, 8]:
            config.write_text(sweep.export(epsilon), "utf-8")
            results = []
            for turn in range(options.repeats):
                out = Path(scratch, f"model-{epsilon}-{turn}")
                command = [sys.executable, "-m", "tuner", "train", config, "--out", out]
                subprocess.run(command, capture_output=True, check=True)
                model = load_model(out)
                found = score(
                    table.metric, kept_out[table.label], list(model.classes), model.predict_proba(outside)
                )
                results.append(Result(found, held=False))
            cells.append(summary(table.metric, results))
    return cells


def sweeps(options: argparse.Namespace) -> None:
    columns = ["Table", *(f"ε = {epsilon:g}" for epsilon in options.epsilon or [1, 8])]
    print(f"| {' | '.join(columns)} |\n{'|---' * len(columns)}|")
    with connected():
        for name in options.tables:
            cells = swept(name, *split(name, options.cache), options)
            print(f"| {name}, {TABLES[name].metric} | {' | '.join(cells)} |", flush=True)


def fit_regression(name: str, rows: pd.DataFrame, kept_out: pd.DataFrame, epsilon: float) -> Result:
    label = REGRESSIONS[name].label
    with tempfile.TemporaryDirectory() as scratch:
        rows.to_csv(path := Path(scratch, "rows.csv"), index=False)
        began, out = time.perf_counter(), Path(scratch, "fit")
        fitted = tuner.fit(path, out, epsilon=epsilon, label=label, task="regression", progress=False)
        return judged(name, fitted, r2_score(kept_out[label], fitted.model.predict(kept_out)), began)


def least_squares(label: str, rows: pd.DataFrame, kept_out: pd.DataFrame) -> float:
    inputs = pd.get_dummies(pd.concat([rows, kept_out]).drop(columns=label))
    line = LinearRegression().fit(inputs[: len(rows)], rows[label])
    return float(line.score(inputs[len(rows) :], kept_out[label]))


def regression(options: argparse.Namespace) -> None:
    print("| Table | Rows | ε | R², mean (range) | Least squares, not private | Interval held |")
    print("|---|---|---|---|---|---|")
    splits = {name: split(name, options.cache) for name in REGRESSIONS}
    with connected():
        for name, (rows, kept_out) in splits.items():
            peer = shown("r2", least_squares(REGRESSIONS[name].label, rows, kept_out))
            for epsilon in options.epsilon or [3]:
                results = [fit_regression(name, rows, kept_out, epsilon) for _ in range(options.repeats)]
                cells = [name, f"{len(rows):,}", f"{epsilon:g}", summary("r2", results), peer, held(results)]
                print(f"| {' | '.join(cells)} |", flush=True)


def fit_fashion(whiten: bool, epsilon: float) -> Result:
    data = load(Task(dataset="fashion-mnist", features="scattering"), features="none")  # pixels from 0 to 1
    assert data.test is not None
    images, targets = data.test.take(torch.arange(len(data.test)))
    with tempfile.TemporaryDirectory() as scratch:
        features, began = {"name": "scattering", "whiten": whiten}, time.perf_counter()
        fitted = tuner.fit("fashion-mnist", scratch, epsilon=epsilon, features=features, progress=False)
        right = (
            np.array(fitted.model.predict((255 * images).round().byte())) == np.array(data.classes)[targets]
        )
        return judged("FashionMNIST", fitted, float(right.mean()), began)


def fashion(options: argparse.Namespace) -> None:
    print("| Scattering features | ε | Test accuracy, mean (range) | Target | Interval held |")
    print("|---|---|---|---|---|")
    for features in options.features:
        for epsilon in options.epsilon or FASHION_TARGETS:
            results = [fit_fashion(features == "whitened", epsilon) for _ in range(options.repeats)]
            target = shown("accuracy", FASHION_TARGETS[epsilon]) if epsilon in FASHION_TARGETS else "none"
            cells = [features, f"{epsilon:g}", summary("accuracy", results), target, held(results)]
            print(f"| {' | '.join(cells)} |", flush=True)


def memory_of(process: psutil.Process) -> int:
    """The bytes that it and its descendants hold. On Linux, a page that they share counts once."""
    total = 0
    for each in (process, *process.children(recursive=True)):
        with suppress(psutil.Error):  # it has just ended
            memory = each.memory_full_info()
            total += getattr(memory, "pss", memory.rss)
    return total


def cost(path: Path, epsilon: float) -> tuple[float, int]:
    """The seconds and the peak bytes of the whole command, with its imports and its own Ray."""
    with tempfile.TemporaryDirectory() as out:
        command = [sys.executable, "-m", "tuner", "fit", path, "--label", TABLES["adult"].label]
        command += ["--epsilon", str(epsilon), "--out", out]
        began, peak = time.perf_counter(), 0
        process = psutil.Popen(command, stdout=sys.stderr)
        while process.poll() is None:
            peak = max(peak, memory_of(process))
            time.sleep(0.5)
        if process.returncode:
            raise subprocess.CalledProcessError(process.returncode, command)
        return time.perf_counter() - began, peak


def scale(options: argparse.Namespace) -> None:
    rows, _ = split("adult", options.cache)
    print("| Rows | ε | Time, median | Peak memory, all processes | Target |\n|---|---|---|---|---|")
    with tempfile.TemporaryDirectory() as scratch:
        for copies in (1, 10):
            path = Path(scratch, "adult.csv")
            pd.concat([rows] * copies).to_csv(path, index=False)
            for epsilon in options.epsilon or [3]:
                seconds, peaks = zip(*(cost(path, epsilon) for _ in range(options.repeats)), strict=True)
                print(
                    f"| {copies * len(rows):,} | {epsilon:g} | {statistics.median(seconds):.0f} s "
                    f"| {max(peaks) / 1e9:.2f} GB | {copies * MOST_SECONDS} s |",
                    flush=True,
                )


MODES = {
    "tables": tables,
    "intervals": intervals,
    "sweeps": sweeps,
    "regression": regression,
    "fashion": fashion,
    "scale": scale,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("mode", nargs="?", choices=MODES, default="tables")
    parser.add_argument("--tables", nargs="+", choices=TABLES, default=list(TABLES))
    parser.add_argument("--features", nargs="+", choices=("whitened", "plain"), default=["whitened", "plain"])
    parser.add_argument(
        "--epsilon", nargs="+", type=float, help="1, 3 and 8 for the tables, 1 and 8 for sweeps, and else 3"
    )
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument(
        "--cache", type=Path, default=Path.home() / ".cache/d2p2-benchmarks", help="the folder of wheels"
    )
    options = parser.parse_args()
    if options.repeats < 1:
        parser.error("--repeats must be 1 or more")
    warnings.filterwarnings("ignore", "In the column")  # of rare categories among the rows kept out
    MODES[options.mode](options)


if __name__ == "__main__":
    main()
