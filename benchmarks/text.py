"""Run, export and train on a table of texts, and score the models on a second table.

python benchmarks/text.py TRAIN.csv TEST.csv           the defaults: a frozen encoder
python benchmarks/text.py TRAIN.csv TEST.csv --lora 8  LoRA on the same encoder
"""

import argparse
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import pandas as pd

import tuner
from trainables import load_model
from trainables.config.model import TEXT_ENCODER

TARGETS = {1: 84, 3: 87, 8: 88}  # on TREC


def accuracy(config: Path, test: Path, label: str) -> float:
    with tempfile.TemporaryDirectory() as out:
        command = [sys.executable, "-m", "tuner", "train", config, "--out", out]
        subprocess.run(command, capture_output=True, check=True)
        truth = pd.read_csv(test, dtype=str)[label]
        return 100 * float((truth == load_model(out).predict(test)).mean())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("train", type=Path)
    parser.add_argument("test", type=Path)
    parser.add_argument("--text", default="question")
    parser.add_argument("--label", default="kind")
    parser.add_argument("--lora", type=int, help="the rank. The sweep is then short, and has no repeats")
    parser.add_argument("--trials", type=int, default=6, help="with --lora")
    parser.add_argument("--epochs", type=int, default=5, help="with --lora")
    parser.add_argument("--repeats", type=int, default=3, help="of `train`, for each budget")
    options = parser.parse_args()
    keys = {"dataset": {"path": str(options.train), "text": options.text, "label": options.label}}
    if options.lora:
        model = {"hf": TEXT_ENCODER.removeprefix("hf/"), "lora": options.lora}
        keys |= {"model": model, "trials": options.trials, "epochs": options.epochs, "repeats": 0}
        keys |= {"space": {"epsilon": list(TARGETS)}}
    with tempfile.TemporaryDirectory() as scratch:
        began, config = time.perf_counter(), Path(scratch, "best.yaml")
        sweep = tuner.run(keys, Path(scratch, "sweep"))
        print(f"The sweep took {time.perf_counter() - began:.0f} s.\n")
        print("| ε | Test accuracy, mean (range) | Target on TREC |\n|---|---|---|")
        for epsilon, target in TARGETS.items():
            config.write_text(sweep.export(epsilon), "utf-8")
            scores = [accuracy(config, options.test, options.label) for _ in range(options.repeats)]
            found = f"{statistics.mean(scores):.1f} ({min(scores):.1f}–{max(scores):.1f})"
            print(f"| {epsilon} | {found} | {target} |", flush=True)


if __name__ == "__main__":
    main()
