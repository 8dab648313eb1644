"""Whole training steps beside non-private PyTorch and Opacus, and what else a private run costs.

    python benchmarks/step.py [--device cuda] [--threads N] [--models cnn mlp] [--parts steps memory]

It prints the Markdown tables of docs/benchmarks.md.
"""

import argparse
import multiprocessing
import os
import platform
import sys
from collections.abc import Iterator
from importlib.metadata import version
from pathlib import Path
from statistics import median

import step_costs
import step_peers
import torch
from step_peers import CASES, B
from step_timing import interleaved, ratio, seconds, table, verdict

from trainables.config.speed import Speed
from trainables.gradients import compiler, hardware

# The most time against non-private PyTorch, and the least speed against tuned Opacus.
TARGETS = {
    "cnn": (1.35, 1.6),
    "tanh-cnn": (1.3, 1.6),
    "mlp": (1.3, 1.5),
    "linear": (1.3, 1.5),
    "resnet20": (None, 1.3),
}


def steps(options: argparse.Namespace) -> Iterator[str]:
    context = multiprocessing.get_context("spawn")
    pipe, far_end = context.Pipe()
    arguments = (far_end, options.device, options.threads)
    readme = context.Process(target=step_peers.serve_readme_opacus, args=arguments, daemon=True)
    readme.start()
    far_end.close()

    def ask(message: str | None) -> float:
        pipe.send(message)
        return pipe.recv()

    ratios, rates, settings = [], [], []
    for name in options.models:
        case, device = CASES[name], options.device
        print(f"Tuning and timing {case.title}…", file=sys.stderr)
        ask(name)
        plain_setting, plain = step_peers.best_plain(case, device, compiled=options.compile)
        opacus_setting, opacus = step_peers.best_opacus(case, device)
        contenders = {
            "plain": plain,
            "ours": step_peers.ours(case, device),
            "bfloat16": step_peers.ours(case, device, Speed(precision="bfloat16")),
            "tuned": opacus,
        }
        for step in contenders.values():
            step(case.tuning_rows)
        timers = {key: lambda s=step, d=device: seconds(lambda: s(B), d) for key, step in contenders.items()}
        times = interleaved(timers | {"readme": lambda: B * ask(None)}, options.seconds)
        most, least = TARGETS[name]
        ratios.append(
            [
                case.title,
                verdict(ratio(times["ours"], times["plain"]), most=most),
                verdict(ratio(times["tuned"], times["ours"]), least=least),
                verdict(ratio(times["readme"], times["ours"])),
            ]
        )
        rates.append([case.title, *(f"{B / median(t):,.0f} ({len(t)})" for t in times.values())])
        settings.append([case.title, plain_setting, opacus_setting])
    readme.terminate()
    yield table(
        ["Model", "Time against non-private", "Speed against tuned Opacus", "Speed against default Opacus"],
        ratios,
    )
    yield table(
        [
            "Rows a second (steps timed)",
            "Non-private",
            "Ours",
            "Ours, bfloat16",
            "Tuned Opacus",
            "default Opacus",
        ],
        rates,
    )
    yield table(["Best setting found", "Non-private", "Tuned Opacus"], settings)


PARTS = {
    "steps": steps,
    "small": step_costs.small_steps,
    "projection": step_costs.projection,
    "noise": step_costs.noise,
    "memory": step_costs.memory,
    "accountant": step_costs.accounting,
}


def machine(options: argparse.Namespace) -> str:
    info = Path("/proc/cpuinfo")
    names = [line for line in info.read_text().splitlines() if "model name" in line] if info.exists() else []
    processor = names[0].partition(": ")[2] if names else platform.processor()
    if options.device.startswith("cuda"):
        processor = torch.cuda.get_device_name(options.device)
    return (
        f"{processor}, threads: {options.threads}, B = {B}, torch {version('torch')}, "
        f"Opacus {version('opacus')}, C kernel {'built' if compiler.library() else 'not available'}."
    )


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--device", default="cpu", help="cpu or cuda")
    parser.add_argument("--threads", type=int, default=1, help="a sweep gives each trial one")
    parser.add_argument("--models", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=list(PARTS))
    parser.add_argument("--seconds", type=float, default=2.5, help="for each contender on each model")
    parser.add_argument(
        "--compile", action="store_true", help="also try torch.compile on the non-private model"
    )
    options = parser.parse_args()
    if options.device.startswith("cuda") and not torch.cuda.is_available():
        parser.error("torch finds no CUDA device here. Leave out --device to run on the CPU.")
    if options.threads < 1:
        parser.error("--threads must be 1 or more.")
    torch.set_num_threads(options.threads)
    # Float32 means float32 for every contender, on a GPU too.
    torch.backends.cudnn.allow_tf32 = False
    os.environ.setdefault("KINETO_LOG_LEVEL", "6")  # The profiler would log each start and stop.
    hardware.keep_freed_memory()
    step_peers.quiet()
    print(machine(options), end="\n\n")
    for part in options.parts:
        for text in PARTS[part](options):
            print(text, end="\n\n", flush=True)


if __name__ == "__main__":
    main()
