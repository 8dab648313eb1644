"""Run the `fashion-best` preset, export at three budgets, and retrain each config with fresh randomness."""

import argparse
import json
import os
import statistics
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import yaml

from tuner.formatting import epsilon_text
from tuner.reports.export import config_of
from tuner.results.records import Records

FLOORS = {1: 0.880, 3: 0.895, 8: 0.903}
D2P2 = [sys.executable, "-m", "tuner"]


def retrain(config: Path, number: int) -> dict[str, float]:
    command = [*D2P2, "train", str(config), "--out", f"{config}-{number}", "--json"]
    done = subprocess.run(command, env=os.environ | {"OMP_NUM_THREADS": "1"}, capture_output=True, check=True)
    return json.loads(done.stdout)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--out", type=Path, default=Path("runs/fashion-best"), help="a finished sweep of seed 0 is reused"
    )
    parser.add_argument("--runs", type=int, default=3)
    options = parser.parse_args()
    command = [*D2P2, "run", "fashion-best", "--set", "seed=0", "--out", options.out]
    subprocess.run(command, stdout=sys.stderr, check=True)
    records = Records(options.out)
    history = records.history
    print(
        f"{len(history.searched)} trials and {len(history.repeats)} repeats in {history.seconds / 60:.1f} "
        "minutes.\n"
    )
    print("| Budget | ε spent | Config found | Test accuracy, mean (range) | Target |\n|---|---|---|---|---|")
    with tempfile.TemporaryDirectory() as scratch, ThreadPoolExecutor(os.cpu_count()) as pool:
        pending = {}
        for budget in FLOORS:
            path = Path(scratch, f"{budget}.yaml")
            path.write_text(config_of(records, records.offer(budget)), encoding="utf-8")
            pending[budget] = (
                yaml.safe_load(path.read_bytes()),
                pool.map(partial(retrain, path), range(options.runs)),
            )
        for budget, (config, results) in pending.items():
            runs = list(results)
            scores = [run["test_accuracy"] for run in runs]
            found = (
                "{method}, {epochs} epochs, B {batch_size}, lr {lr:.2g}, γ {gamma:.2g}, ema {ema:g}".format(
                    **config
                )
            )
            accuracy = f"{statistics.mean(scores):.2%} ({min(scores):.2%}–{max(scores):.2%})"
            print(
                f"| {budget} | {epsilon_text(runs[0]['epsilon'])} | {found} | {accuracy} | "
                f"{FLOORS[budget]:.1%} |"
            )


if __name__ == "__main__":
    main()
