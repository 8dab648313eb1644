"""What a private run costs apart from its gradients: projection, memory and accounting."""

import argparse
import math
import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from statistics import median

import step_peers
import torch
from step_peers import CASES, B, Case
from step_timing import interleaved, ratio, seconds, table, verdict
from torch.profiler import ProfilerActivity, profile

from trainables.accounting.accountant import Accountant, accountant
from trainables.accounting.plan import Plan
from trainables.config.run import RunConfig
from trainables.gradients import Gradients
from trainables.training.mechanism import Mechanism
from trainables.training.randomness import Randomness
from trainables.training.trainer import PrivateTrainer

MIB = 2**20
LARGE = Case("MLP 784-12,600-10", "mlp", (784,), (("width", 12_600),))


def peak_bytes(work: Callable[[], object], device: str) -> int:
    """The most that torch's tensors rise above their level at the start."""
    if device != "cpu":
        torch.cuda.reset_peak_memory_stats(device)
        before = torch.cuda.memory_allocated(device)
        work()
        return torch.cuda.max_memory_allocated(device) - before
    with profile(activities=[ProfilerActivity.CPU], profile_memory=True) as recording:
        work()
    events = [e for e in recording.profiler.kineto_results.events() if e.name() == "[memory]"]
    held = peak = 0
    for event in sorted(events, key=lambda e: e.start_ns()):
        held += event.nbytes()
        peak = max(peak, held)
    return peak


def projection(options: argparse.Namespace) -> Iterator[str]:
    """The methods differ only in `privatise`, which is timed alone: steps vary by more than it costs."""
    device, rows = options.device, []
    for case in (CASES["cnn"], CASES["mlp"], CASES["linear"], LARGE):
        sizes = Gradients(case.model(device)).layer_sizes
        total = torch.randn(sum(sizes), device=device)
        releases = {}
        for method in ("d2p", "d2p2"):
            config = RunConfig(method=method, sigma=1)
            mechanism = Mechanism(config.plan(4 * B, sizes), config, config.blocks(sizes), Randomness(None))
            releases[method] = partial(mechanism.privatise, total, 1)
        step = partial(step_peers.ours(case, device, method="d2p"), B)
        step()
        whole = median(seconds(step, device) for _ in range(3))
        times = interleaved({name: partial(seconds, work, device) for name, work in releases.items()}, 0.3)
        extra = median(b - a for a, b in zip(times["d2p"], times["d2p2"], strict=False))
        peaks = (f"{peak_bytes(work, device) / total.nbytes:.1f}" for work in releases.values())
        rows.append([case.title, f"{len(total):,}", verdict(extra / whole, most=0.05, form="{:.1%}"), *peaks])
    header = ["Projection, p = 0.7 d", "d", "Added to a step", "Noise's memory without, in d floats", "With"]
    yield table(header, rows)


def noise(options: argparse.Namespace) -> Iterator[str]:
    """All that an unseeded step draws: a batch from 60,000 rows, d normals, and the projection's scalars."""
    device, n, rows = options.device, 60_000, []
    for case in (CASES["cnn"], CASES["mlp"], CASES["linear"]):
        sizes, config = Gradients(case.model(device)).layer_sizes, RunConfig(sigma=1, batch_size=B)
        mechanism = Mechanism(config.plan(n, sizes), config, config.blocks(sizes), Randomness(None))
        like = torch.empty(sum(sizes), device=device)
        contenders: dict[str, Callable[[], object]] = {
            "aes": lambda m=mechanism, x=like: (m.sample(), m.random.normal_like(x), m.random.uniform(3)),
            "torch": lambda x=like: ((torch.rand(n) < B / n).nonzero(), torch.randn_like(x), torch.rand(3)),
            "step": partial(step_peers.ours(case, device), B),
        }
        for work in contenders.values():
            work()
        times = interleaved({name: partial(seconds, work, device) for name, work in contenders.items()}, 2)
        # Only the rounds with a step in them, after which the cache is as cold as in training.
        aes, plain = (ratio(times[name], times["step"]) for name in ("aes", "torch"))
        share = verdict(aes, most=0.1 if case is CASES["cnn"] else None, form="{:.1%}")
        rows.append([case.title, f"{1000 * median(times['step']):.1f}", share, f"{plain:.1%}"])
    yield table(["Random draws, as a share of a step", "Step, ms", "AES-256", "Torch's generator"], rows)


def small_steps(options: argparse.Namespace) -> Iterator[str]:
    """Epochs of Poisson batches on a table's worth of work, where a step is mostly its fixed cost."""
    device, size, steps = options.device, 128, 50
    case = Case("MLP 64-128-10", "mlp", (64,))
    config = RunConfig(sigma=1, batch_size=size, lr=step_peers.LR)
    trainer = PrivateTrainer(case.model(device), config, n=size * steps)
    epoch = partial(trainer.epoch, case.data(device, size * steps))
    _, plain = step_peers.best_plain(
        replace(case, tuning_rows=size, sizes=(size, size)), device, compiled=False
    )
    epoch()
    contenders = {"ours": epoch, "plain": lambda: [plain(size) for _ in range(steps)]}
    times = interleaved({name: partial(seconds, work, device) for name, work in contenders.items()}, 1)
    costs = (f"{1000 * median(times[name]) / steps:.2f}" for name in ("plain", "ours"))
    row = [case.title, *costs, verdict(ratio(times["ours"], times["plain"]))]
    yield table(
        [f"Milliseconds a step, B = {size}", "Non-private", "Ours", "Time against non-private"], [row]
    )


def memory(options: argparse.Namespace) -> Iterator[str]:
    device, sizes, rows = options.device, (1024, 4096, 16_384), []
    for case in (CASES["cnn"], CASES["mlp"]):
        peaks = []
        for size in sizes:
            config = RunConfig(sigma=1, batch_size=size, lr=step_peers.LR)
            trainer, (inputs, targets) = (
                PrivateTrainer(case.model(device), config, n=size),
                case.data(device, size),
            )
            trainer.step(inputs[:2], targets[:2])
            peaks.append(peak_bytes(partial(trainer.step, inputs, targets), device))
        rows.append([case.title, *(f"{peak / MIB:.0f}" for peak in peaks)])
    yield table(["Peak MiB of a step", *(f"B = {size:,}" for size in sizes)], rows)


def accounting(options: argparse.Namespace) -> Iterator[str]:
    from opacus.accountants import PRVAccountant

    plan, epochs, delta = Plan(n=60_000, batch_size=B, sigma=3, decay=0.25), 40, 1e-5
    found = {}

    def every_epoch() -> None:
        fresh = Accountant(plan, delta)
        found["ours"] = [fresh.after_epochs(epoch + 1) for epoch in range(epochs)][-1]

    def last_epoch() -> None:
        peer = PRVAccountant()
        peer.history = [(plan.sigma_in(epoch + 1), plan.q, plan.steps_per_epoch) for epoch in range(epochs)]
        with warnings.catch_warnings(action="ignore"):
            found["opacus"] = peer.get_epsilon(delta)

    mine, theirs = median(seconds(every_epoch) for _ in range(3)), seconds(last_epoch)
    yield table(
        ["40 dynamic epochs", "Seconds", "Final ε", "Speed against Opacus"],
        [
            ["ours, every epoch", f"{mine:.2f}", f"{found['ours']:.4f}", verdict(theirs / mine, least=5)],
            ["Opacus PRV, last epoch", f"{theirs:.2f}", f"{found['opacus']:.4f}", ""],
        ],
    )
    yield _solving(options.device)


def _solving(device: str) -> str:
    """A `fashion` trial is 10 epochs of the paper's CNN on 55,000 rows. Its time is scaled from a step's."""
    n, epochs, case, rows = 55_000, 10, CASES["cnn"], []
    step = partial(step_peers.ours(case, device), B)
    step()
    trial = median(seconds(step, device) for _ in range(3)) * epochs * math.ceil(n / B)
    sizes = Gradients(case.model(device)).layer_sizes
    for method, epsilon in (("dpsgd", 0.5), ("d2p2", 0.5), ("d2p2", 8)):
        accountant.cache_clear()
        taken = seconds(partial(RunConfig(method=method, epsilon=epsilon, epochs=epochs).plan, n, sizes))
        share = verdict(taken / trial, most=0.1, form="{:.1%}")
        rows.append([f"{method}, ε = {epsilon}", f"{taken:.2f}", share])
    return table(["Solving σ", "Seconds", "Share of a fashion trial's steps"], rows)
