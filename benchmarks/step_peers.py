"""The contenders of step.py. Each is a function that trains on one batch of the given number of rows."""

import copy
import itertools
import math
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from multiprocessing.connection import Connection
from typing import Any

import torch
from step_timing import now, seconds
from torch import Tensor, nn
from torch.nn import functional as F
from torch.utils.data import DataLoader, TensorDataset

from trainables.config.run import RunConfig
from trainables.config.speed import Speed
from trainables.models.architectures import ARCHITECTURES
from trainables.rows import TensorRows
from trainables.training.trainer import PrivateTrainer

B = 1024
LR = 0.01
Step = Callable[[int], object]


@dataclass(frozen=True)
class Case:
    title: str
    architecture: str
    shape: tuple[int, ...]
    options: tuple[tuple[str, int], ...] = ()
    tuning_rows: int = B
    """Candidates are compared on this many rows, so that a slow model's search stays short."""

    sizes: tuple[int, ...] = (64, 128, 256, 512, B)

    def model(self, device: str) -> nn.Module:
        torch.manual_seed(0)
        return ARCHITECTURES[self.architecture](self.shape, 10, **dict(self.options)).to(device)

    def data(self, device: str, n: int = 4 * B) -> tuple[Tensor, Tensor]:
        generator = torch.Generator().manual_seed(0)
        inputs = torch.randn(n, *self.shape, generator=generator)
        return inputs.to(device), torch.randint(10, (n,), generator=generator).to(device)

    def formats(self) -> list[torch.memory_format]:
        return (
            [torch.channels_last, torch.contiguous_format]
            if len(self.shape) == 3
            else [torch.contiguous_format]
        )


CASES = {
    "cnn": Case("the paper's CNN", "cnn", (1, 28, 28)),
    "tanh-cnn": Case("tanh CNN", "tanh-cnn", (1, 28, 28)),
    "mlp": Case("MLP 784-512-10", "mlp", (784,), (("width", 512),)),
    "linear": Case("linear, 3,969 inputs", "linear", (3969,)),
    "resnet20": Case(
        "ResNet-20, GroupNorm", "resnet20", (3, 32, 32), tuning_rows=64, sizes=(16, 32, 64, 128)
    ),
}


def _draws(case: Case, device: str) -> Callable[[int, int], Iterator[tuple[Tensor, Tensor]]]:
    """(rows, size) to a random batch from resident data, in pieces of that size."""
    inputs, targets = case.data(device)

    def draw(rows: int, size: int) -> Iterator[tuple[Tensor, Tensor]]:
        for part in torch.randperm(len(inputs), device=device)[:rows].split(size):
            yield inputs.index_select(0, part), targets.index_select(0, part)

    return draw


def ours(case: Case, device: str, speed: Speed | None = None, **settings: Any) -> Step:
    """Sampling, clipping, projection, noise and update, exactly as a sweep runs them."""
    config = RunConfig(**{"method": "d2p2", "sigma": 1, "batch_size": B, "lr": LR} | settings)
    trainer = PrivateTrainer(case.model(device), config, n=B, speed=speed)
    data = Drawn(TensorRows(*case.data(device)))
    # With n = B an epoch is one step, of exactly as many rows as the peers get.
    return lambda rows: trainer.epoch(data) if rows == B else trainer.step(*data.take(torch.arange(rows)))


@dataclass(frozen=True)
class Drawn:
    """B rows that are fetched from random places in a larger set, as the peers' are."""

    rows: TensorRows

    def __len__(self) -> int:
        return B

    def take(self, indices: Tensor) -> tuple[Tensor, Tensor]:
        return self.rows.take(torch.randperm(len(self.rows))[: len(indices)])


def best_plain(case: Case, device: str, *, compiled: bool) -> tuple[str, Step]:
    """Non-private SGD, with in-place activations and the best memory format and accumulation size."""
    draw = _draws(case, device)

    def candidate(layout: torch.memory_format, size: int, compile_it: bool = False) -> tuple[str, Step]:
        model: Any = case.model(device).to(memory_format=layout)  # type: ignore[call-overload]
        for layer in model.modules():
            if isinstance(layer, nn.ReLU):
                layer.inplace = True
        optimizer = torch.optim.SGD(model.parameters(), lr=LR / B)
        forward = torch.compile(model, dynamic=False) if compile_it else model

        def step(rows: int) -> None:
            optimizer.zero_grad()
            for inputs, targets in draw(rows, size):
                F.cross_entropy(forward(inputs), targets, reduction="sum").backward()
            optimizer.step()

        return f"{_named(layout)}, {size} rows" + compile_it * ", compiled", step

    layout, size = _search(case, device, candidate, [(layout,) for layout in case.formats()], keep=2)
    finalists = [candidate(layout, size, flag) for flag in ({False, compiled})]
    return min(finalists, key=lambda named: _pace(named[1], case.tuning_rows, device))


def best_opacus(case: Case, device: str) -> tuple[str, Step]:
    """Opacus with the fastest mode, memory format and physical batch size whose gradients are right."""
    draw = _draws(case, device)

    def candidate(mode: str, layout: torch.memory_format, size: int) -> tuple[str, Step]:
        model, optimizer, criterion = _private(case.model(device), mode, layout, noise=1.0)

        def step(rows: int) -> None:
            # This is what BatchMemoryManager does, without the cost of its DataLoader.
            for done, (inputs, targets) in enumerate(draw(rows, size), start=1):
                optimizer.signal_skip_step(done * size < rows)
                criterion(model(inputs), targets).backward()
                optimizer.step()
                optimizer.zero_grad()

        return f"{mode}, {_named(layout)}, {size} rows", step

    options = itertools.product(("hooks", "ghost", "ew", "functorch"), case.formats())
    right = [option for option in options if _is_right(case, device, *option)]
    return candidate(*_search(case, device, candidate, right, keep=2))


def _search(
    case: Case, device: str, candidate: Callable[..., tuple[str, Step]], options: list[Any], *, keep: int
) -> Any:
    """Rank the options at a middling size, try the best few at every size, and time the leaders again."""

    def pace(setting: Any, rows: int) -> float:
        return _pace(candidate(*setting)[1], max(rows, setting[-1]), device)

    # Noise and the update cost the same whatever the rows, so a cheap model is timed on whole batches.
    short = B if len(case.shape) == 1 else case.tuning_rows // 4
    ranked = sorted(options, key=lambda option: pace((*option, case.sizes[1]), min(short, 256)))
    settings = [(*option, size) for option in ranked[:keep] for size in case.sizes]
    leaders = sorted(settings, key=lambda setting: pace(setting, short))[:3]
    return min(leaders, key=lambda setting: pace(setting, case.tuning_rows))


def _pace(step: Step, rows: int, device: str) -> float:
    """Seconds per row, at best. The first run warms up, and a quick step is tried more often."""
    first = seconds(lambda: step(rows), device)
    repeats = min(math.ceil(0.1 / first), 5)
    return min(first, *(seconds(lambda: step(rows), device) for _ in range(repeats))) / rows


def _private(model: Any, mode: str, layout: torch.memory_format, *, noise: float) -> tuple[Any, Any, Any]:
    from opacus import PrivacyEngine

    model = model.to(memory_format=layout)
    criterion = nn.CrossEntropyLoss()
    model, optimizer, *rest = PrivacyEngine().make_private(
        module=model,
        optimizer=torch.optim.SGD(model.parameters(), lr=LR),
        criterion=criterion,
        data_loader=DataLoader(TensorDataset(torch.zeros(4 * B)), batch_size=B),
        noise_multiplier=noise,
        max_grad_norm=1.0,
        poisson_sampling=False,
        grad_sample_mode=mode,
    )
    return model, optimizer, rest[0] if mode == "ghost" else criterion


def _is_right(case: Case, device: str, mode: str, layout: torch.memory_format) -> bool:
    """Whether a noiseless step is that of a loop over single rows."""
    plain = case.model(device)
    inputs, targets = case.data(device, 4)
    expected = 0
    for x, y in zip(inputs.split(1), targets.split(1), strict=True):
        gradient = _flat(torch.autograd.grad(F.cross_entropy(plain(x), y), list(plain.parameters())))
        expected += gradient / gradient.norm().clamp(min=1)
    model, optimizer, criterion = _private(copy.deepcopy(plain), mode, layout, noise=0.0)
    try:
        criterion(model(inputs), targets).backward()
        optimizer.step()
    except RuntimeError:
        return False
    found = B * _flat([p.grad for p in model.parameters()])
    return bool((found - expected).norm() < 0.02 * found.norm())


def _flat(tensors: Any) -> Any:
    return torch.cat([tensor.flatten() for tensor in tensors])


def _named(layout: torch.memory_format) -> str:
    return "channels last" if layout == torch.channels_last else "contiguous"


def quiet() -> None:
    """Opacus warns about its generator, and torch about Opacus's hooks, for every candidate."""
    warnings.filterwarnings(
        "ignore", message="Secure RNG|Full backward hook|.*performance drop|grad and param"
    )


def serve_readme_opacus(pipe: Connection, device: str, threads: int) -> None:
    """Opacus as its README has it, in a process whose allocator we have not touched.

    Given a case's name it sets up; given None it takes a step, and answers with the seconds per row.
    """
    from opacus import PrivacyEngine

    quiet()
    torch.set_num_threads(threads)
    while True:
        if name := pipe.recv():
            model = CASES[name].model(device)
            model, optimizer, loader = PrivacyEngine().make_private(
                module=model,
                optimizer=torch.optim.SGD(model.parameters(), lr=LR),
                data_loader=DataLoader(TensorDataset(*CASES[name].data("cpu")), batch_size=B),
                noise_multiplier=1.0,
                max_grad_norm=1.0,
            )
            batches = itertools.chain.from_iterable(itertools.repeat(loader))
            pipe.send(None)
            continue
        start = now(device)
        inputs, targets = next(batches)
        optimizer.zero_grad()
        F.cross_entropy(model(inputs.to(device)), targets.to(device)).backward()
        optimizer.step()
        pipe.send((now(device) - start) / len(inputs))
