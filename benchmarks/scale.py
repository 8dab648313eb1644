"""What Ray and the driver cost a sweep, in time and in memory. Run it with two idle cores.

python benchmarks/scale.py [--parts time memory stop] [--trials 32] [--many 1000]
"""

import argparse
import json
import os
import signal
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import psutil
import yaml

D2P2 = Path(sys.executable).with_name("d2p2")


def timed_sweep(trials: int) -> dict:
    """Small batches make an epoch of digits last about a second."""
    space = {"method": "d2p2", "sigma": 1, "batch_size": 2, "lr": 0.001}
    return {
        "dataset": "digits",
        "model": "mlp",
        "epochs": 10,
        "repeats": 0,
        "search": "grid",
        "seed": 0,  # as short as the plain loop's seeds, since a secret one adds work to each step
        "seeds": trials,
        "space": space,
    }


def start(sweep: dict, folder: Path, workers: int) -> subprocess.Popen:
    file = folder.with_suffix(".yaml")
    file.write_text(yaml.safe_dump(sweep))
    command = [D2P2, "run", file, "--out", folder, "--parallel", str(workers)]
    return subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)


def events(folder: Path) -> list[dict]:
    ledger = folder / "ledger.jsonl"
    return [json.loads(line) for line in ledger.read_text().split("\n")[:-1]] if ledger.exists() else []


def wall_time(*processes: subprocess.Popen) -> float:
    began = time.perf_counter()
    if any([process.wait() for process in processes]):  # noqa: C419
        sys.exit("A run failed.")
    return time.perf_counter() - began


def train_plainly(trials: int) -> None:
    """The peer: the same runs in a bare process, with no Ray, ledger, checkpoint or dashboard."""
    import torch

    from trainables import datasets
    from trainables.config.recipe import Recipe
    from trainables.training.run import Run

    torch.set_num_threads(1)
    sweep = timed_sweep(trials)
    recipe = Recipe(dataset="digits", model="mlp", epochs=10, momentum=0.9, **sweep["space"])
    data = datasets.load(recipe)
    seconds = []
    for seed in range(trials):
        run = Run(recipe, data, torch.device("cpu"), seed=seed)
        while not run.done:
            seconds.append(run.epoch()["seconds"])
    print(statistics.mean(seconds))


def time_plain(trials: int) -> tuple[float, float]:
    """The seconds that two bare processes take, and their mean epoch."""
    command = [sys.executable, __file__, "--plain", str(trials // 2)]
    env = os.environ | {"OMP_NUM_THREADS": "1"}
    processes = [subprocess.Popen(command, env=env, stdout=subprocess.PIPE) for _ in range(2)]
    return wall_time(*processes), statistics.mean(float(process.communicate()[0]) for process in processes)


def time_sweep(folder: Path, trials: int, workers: int) -> tuple[float, float]:
    seconds = wall_time(start(timed_sweep(trials), folder, workers))
    return seconds, statistics.mean(event["seconds"] for event in events(folder) if event["event"] == "epoch")


def compare_times(root: Path, trials: int) -> None:
    # A shared machine's speed drifts, so the peer runs both before and after the sweep.
    before, two, after = time_plain(trials), time_sweep(root / "two", trials, 2), time_plain(trials)
    one, plain = time_sweep(root / "one", trials, 1), (before[0] + after[0]) / 2
    print(f"{trials} trials of 10 epochs. Whole commands, start-up included.\n")
    print("| Run | Seconds | Mean epoch | Outside epochs | Ratio | Target |", "|---" * 6 + "|", sep="\n")
    for name, (seconds, epoch), workers, ratio in (
        ("Two plain processes, before", before, 2, "|"),
        ("Sweep, two workers", two, 2, f"{two[0] / plain:.3f}× the plain mean | at most 1.10"),
        ("Two plain processes, after", after, 2, "|"),
        ("Sweep, one worker", one, 1, f"two are {one[0] / two[0]:.2f}× as fast | at least 1.8"),
    ):
        outside = seconds - epoch * 10 * trials / workers
        print(f"| {name} | {seconds:.0f} | {epoch:.3f} s | {outside:.1f} s | {ratio} |", flush=True)
    print()


def watch_memory(root: Path, trials: int) -> None:
    folder = root / "many"
    driver = start({"dataset": "digits", "epochs": 4, "trials": trials, "repeats": 0, "seed": 0}, folder, 2)
    process, samples, seen, stale, most = psutil.Process(driver.pid), {}, 0, 0, 0
    while driver.poll() is None:
        time.sleep(1)
        ended = {event["trial"] for event in events(folder) if event["event"] == "end"}
        time.sleep(0.1)  # a checkpoint is dropped just after its trial's end is recorded
        kept = [int(path.stem.removeprefix("trial-")) for path in folder.glob("checkpoints/*.safetensors")]
        seen, stale, most = seen + 1, stale + len(ended.intersection(kept)), max(most, len(kept))
        if 0 < len(ended) < trials:
            samples[len(ended)] = process.memory_info().rss / 2**20
    wall_time(driver)
    marks = [min(samples, key=lambda done: abs(done - trials * share)) for share in (0.1, 0.25, 0.5, 0.75, 1)]
    print(f"| Trials ended | {' | '.join(map(str, marks))} |\n|---|{'---|' * len(marks)}")
    print(f"| Driver's memory, MB | {' | '.join(f'{samples[mark]:.0f}' for mark in marks)} |")
    print(
        f"\nThe last is {samples[marks[-1]] / samples[marks[0]]:.3f}× the first. In {seen} looks the "
        "folder held at "
        f"most {most} checkpoints, and {stale} of a trial that had ended.\n"
    )


def time_stops(root: Path) -> None:
    for how in (signal.SIGINT, signal.SIGTERM):
        driver = start(timed_sweep(2), root / how.name, 2)
        while driver.poll() is None and sum(e["event"] == "epoch" for e in events(root / how.name)) < 3:
            time.sleep(0.2)
        family, began = psutil.Process(driver.pid).children(recursive=True), time.perf_counter()
        driver.send_signal(how)
        driver.wait()
        while any(running(member) for member in family):
            time.sleep(0.05)
        print(f"{how.name}: the last process is gone after {time.perf_counter() - began:.1f} s (target: 10).")


def running(process: psutil.Process) -> bool:
    try:
        return process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=["time", "memory", "stop"])
    parser.add_argument("--trials", type=int, default=32, help="in the timed sweeps; an even number")
    parser.add_argument("--many", type=int, default=1000, help="trials in the sweep whose memory is watched")
    parser.add_argument("--plain", type=int, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.plain:
        train_plainly(options.plain)
        return
    signal.signal(
        signal.SIGINT, signal.default_int_handler
    )  # a shell's background job would pass on "ignore"
    with tempfile.TemporaryDirectory() as root:
        parts = {
            "time": lambda: compare_times(Path(root), options.trials),
            "memory": lambda: watch_memory(Path(root), options.many),
            "stop": lambda: time_stops(Path(root)),
        }
        for name in options.parts or parts:
            parts[name]()


if __name__ == "__main__":
    main()
