"""Time a whole table load beside `pandas.read_csv` alone: python benchmarks/csv_loading.py

Ours reads, splits, infers, encodes and fingerprints. Each load runs in a new process, after its imports.
"""

import argparse
import multiprocessing
import os
import re
import statistics
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd

from trainables.config.task import Task
from trainables.datasets import load

ROWS = 1_000_000
COLUMNS = 50
# The files repeat one block of rows, which is quick to write and no easier to parse.
BLOCK = 50_000
ROUNDS = 2
DIALECTS = {"numbers": {}, "mixed": {}, "european": {"sep": ";", "decimal": ","}}


def write(path: Path, kind: str, rows: int) -> None:
    random = np.random.default_rng(0)
    table = pd.DataFrame({f"x{i}": random.normal(50, 20, BLOCK).round(4) for i in range(COLUMNS - 1)})
    if kind != "numbers":
        for name in table.columns[:10]:
            table[name] = random.choice([f"group {letter}" for letter in "abcdefgh"], BLOCK)
        for name in table.columns[10:20]:
            table[name] = random.integers(0, 1000, BLOCK)
        for name in table.columns[20:30]:
            table[name] = table[name].mask(random.random(BLOCK) < 0.05)
        table[table.columns[30]] = np.datetime64("2020-01-01") + random.integers(0, 2000, BLOCK)
    table["outcome"] = random.choice(["yes", "no"], BLOCK)
    header, _, block = table.to_csv(index=False, na_rep="NA", **DIALECTS[kind]).partition("\n")
    with path.open("w") as file:
        file.writelines([header, "\n", *[block] * (rows // BLOCK)])


def memory(field: str) -> float:
    """In MB, where Linux reports it."""
    status = Path("/proc/self/status")
    found = re.search(rf"{field}:\s+(\d+)", status.read_text()) if status.exists() else None
    return int(found[1]) * 1024 / 1e6 if found else float("nan")


def measure(path: Path, kind: str, ours: bool) -> tuple[float, float, float]:
    before, start, cpu = memory("VmRSS"), time.perf_counter(), time.process_time()
    if ours:
        load(Task(dataset={"path": path, "label": "outcome"}))
    else:
        pd.read_csv(path, **DIALECTS[kind])
    return time.perf_counter() - start, time.process_time() - cpu, memory("VmHWM") - before


def compare(folder: Path, kind: str, rows: int) -> None:
    path = folder / "table.csv"
    write(path, kind, rows)
    context = multiprocessing.get_context("forkserver" if os.name == "posix" else "spawn")
    with ProcessPoolExecutor(1, context, max_tasks_per_child=1) as pool:
        runs = [
            pool.submit(measure, path, kind, ours).result() for _ in range(ROUNDS) for ours in (True, False)
        ]
    (own, own_cpu, own_peak), (peer, peer_cpu, peer_peak) = (
        map(statistics.median, zip(*runs[i::2], strict=True)) for i in (0, 1)
    )
    size = path.stat().st_size / 1e6
    print(
        f"| {kind} | {rows:,} | {size:.0f} MB | {own:.1f} s | {peer:.1f} s | {own / peer:.2f}× "
        f"| {own_cpu / peer_cpu:.2f}× | {own_peak / size:.1f}× | {peer_peak / size:.1f}× |"
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("kind", nargs="?", choices=DIALECTS)
    chosen = parser.parse_args().kind
    multiprocessing.set_forkserver_preload(["pandas", "trainables.datasets"])
    print(
        "| Table | Rows | File | Our time | pandas | Ratio | In CPU time | Our peak memory / file | pandas |"
    )
    print("|---|---|---|---|---|---|---|---|---|")
    cases = [(chosen, ROWS)] if chosen else [("mixed", ROWS // 4), *((kind, ROWS) for kind in DIALECTS)]
    with tempfile.TemporaryDirectory() as folder:
        for kind, rows in cases:
            compare(Path(folder), kind, rows)
