"""The FashionMNIST experiments of docs/paper.md: about 2¼ hours of two cores. It resumes if it is stopped.

python benchmarks/paper.py [--out runs] [--seeds 1] [--tuned-seeds 3]
"""

import argparse
from pathlib import Path

import pandas as pd

import tuner
from search_spaces.sources import open_sweep
from tuner.formatting import epsilon_text

EPOCHS_SHOWN = (1, 5, 10, 20, 40)
SHARED_RATES = [8, 12, 16]


def run(preset: str, out: Path, name: str | None = None, **changes: object) -> pd.DataFrame:
    return tuner.run(open_sweep(preset).values | changes, out / (name or preset)).results


def by_epoch(results: pd.DataFrame) -> None:
    print(f"| Method | lr | {' | '.join(f'Epoch {n}' for n in EPOCHS_SHOWN)} | ε at 40 | Stopped at ε = 1 |")
    print("|---" * (len(EPOCHS_SHOWN) + 4) + "|")
    for (method, lr), rows in results.groupby(["method", "lr"], sort=False):
        curve = rows.groupby("epoch")["val_accuracy"].mean()
        cells = [f"{curve[epoch]:.1%}" if epoch in curve else "diverged" for epoch in EPOCHS_SHOWN]
        spent = epsilon_text(None if method == "sgd" else rows["epsilon"].max())
        last = rows.loc[rows["epsilon"] <= 1, "epoch"].max()
        stopped = f"{curve[last]:.1%}, epoch {last}" if last in curve else ""
        print(f"| {method} | {lr:.3g} | {' | '.join(cells)} | {spent} | {stopped} |")


def on_test_set(out: Path, name: str, seed: int, seeds: int, **fixed: object) -> pd.DataFrame:
    """The last epoch of each run of a grid in `paper-tuned`'s space, trained on all rows."""
    space = open_sweep("paper-tuned").values["space"] | fixed
    grid = {"search": "grid", "trials": None, "seeds": seeds, "seed": seed, "validation": "test"}
    return run("paper-tuned", out, name, space=space, **grid).sort_values("epoch").groupby("trial").tail(1)


def each_seed(runs: pd.DataFrame) -> str:
    """Every seed, best first: near the largest stable lr a run can collapse, which a mean would hide."""
    return ", ".join(f"{score * 100:.1f}" for score in runs["val_accuracy"].sort_values(ascending=False))


def tuned(out: Path, seeds: int) -> None:
    """Each method's best lr on the validation rows, trained afresh on all rows and scored on the test set."""
    search, preset = run("paper-tuned", out), open_sweep("paper-tuned").values
    lines = []
    for number, (method, rows) in enumerate(search.groupby("method", sort=False), 1):
        ends = rows[rows["epoch"] == preset["epochs"]]
        best = ends.loc[ends["val_accuracy"].idxmax()]
        lr = float(f"{best['lr']:.3g}")
        fresh = on_test_set(out, f"paper-tuned-{method}", number, seeds, method=method, lr=lr)
        lines.append(f"| {method} | {lr} | {best['val_accuracy'] * 100:.1f} | {each_seed(fresh)} |")
    print("\n| Method | Best lr | Validation, % | Test, %, each seed |", "|---" * 4 + "|", *lines, sep="\n")


def at_shared_rates(out: Path, seeds: int) -> None:
    """A few trials can miss one method's best lr and find another's, so all also get the same rates."""
    methods = ["dpsgd", "d2p", "dp2", "d2p2"]
    runs = on_test_set(out, "paper-shared-rates", len(methods) + 1, seeds, method=methods, lr=SHARED_RATES)
    print(f"\n| Method | {' | '.join(f'lr {lr}' for lr in SHARED_RATES)} |")
    print("|---" * (len(SHARED_RATES) + 1) + "|")
    for method in methods:
        cells = [each_seed(runs[(runs["method"] == method) & (runs["lr"] == lr)]) for lr in SHARED_RATES]
        print(f"| {method} | {' | '.join(cells)} |")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("runs"))
    parser.add_argument("--seeds", type=int, default=1, help="for each 40-epoch run; the paper has 4")
    parser.add_argument("--tuned-seeds", type=int, default=3, help="for each 10-epoch config")
    options = parser.parse_args()
    presets = ("paper-methods", "paper-rescaled")
    by_epoch(pd.concat(run(preset, options.out, seeds=options.seeds) for preset in presets))
    tuned(options.out, options.tuned_seeds)
    at_shared_rates(options.out, options.tuned_seeds)


if __name__ == "__main__":
    main()
