"""Whether a device runs kernels, gives the right gradients and the right noise, and how fast."""

import copy
import math
import time
from collections.abc import Callable, Iterator
from statistics import median

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from trainables.basics.notices import collected
from trainables.config.run import RunConfig
from trainables.gradients import Gradients
from trainables.gradients.guard import summary
from trainables.gradients.independence import seeded
from trainables.models.architectures import cnn, mlp
from trainables.rows import TensorRows
from trainables.training.mechanism import Mechanism
from trainables.training.randomness import Randomness
from trainables.training.trainer import PrivateTrainer
from trainables.workers.health.finding import Finding

_ROWS, _DRAWS = 8, 400_000
_TOLERANCE = {"cpu": 1e-3, "cuda": 3e-2}  # A GPU's convolutions round to TF32.
_SIGMAS = 6  # A sound device fails the check of its noise less than once in a hundred million.


class _Sequences(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.words, self.recurrent = nn.Embedding(50, 16), nn.GRU(16, 16, batch_first=True)
        self.attention = nn.TransformerEncoderLayer(16, 2, 32, dropout=0, activation="gelu", batch_first=True)
        self.head = nn.Linear(16, 3)

    def forward(self, tokens: Tensor) -> Tensor:
        return self.head(self.attention(self.recurrent(self.words(tokens))[0]).mean(1))


def checked(name: str, check: Callable[[torch.device], Finding], device: torch.device) -> Finding:
    """An error is a finding too."""
    try:
        with seeded(device), collected([]):
            return check(device)
    except Exception as error:
        return Finding(name, "failed", f"{type(error).__name__}: {summary(error)}")


def kernel(device: torch.device) -> Finding:
    """torch hands this shape of product to Triton, which builds its kernels as it runs."""
    column = torch.arange(64.0, device=device).view(2, 32, 1)
    is_right = torch.equal(torch.bmm(column, column.mT).cpu(), column.cpu() * column.cpu().mT)
    return Finding(
        "kernel", "ok" if is_right else "failed", "runs" if is_right else "a product comes out wrong"
    )


def gradients(device: torch.device) -> Finding:
    """Against a loop over single rows on the CPU, which shares no code with the fast path."""
    worst, slow = 0.0, []
    for name, model, inputs in _models():
        targets, expected = torch.arange(_ROWS) % 3, torch.zeros(())
        for row in zip(inputs.split(1), targets.split(1), strict=True):
            parts = torch.autograd.grad(F.cross_entropy(model(row[0]), row[1]), list(model.parameters()))
            flat = torch.cat([part.flatten() for part in parts])
            expected = expected + flat / flat.norm()
        ours = Gradients(copy.deepcopy(model).to(device))
        total, _ = ours.clipped(TensorRows(inputs, targets), torch.arange(_ROWS), torch.reciprocal)
        error = float((total.cpu() - expected).norm() / expected.norm())
        if not error <= _TOLERANCE[device.type]:
            return Finding(
                "gradients", "failed", f"those of the {name} differ from a loop over rows by {error:.1%}"
            )
        worst = max(worst, error)
        if ours.plan and not ours.plan.fast:
            slow.append(f"the {name} takes the slow loop: {ours.plan.slow_reason}")
    detail = f"within {worst:.0e} of a loop over rows, for three models"
    return Finding("gradients", "warning" if slow else "ok", "; ".join([detail, *slow]))


def noise(device: torch.device) -> Finding:
    """Its mean, spread and tails, and that it does not repeat."""
    spreads = []
    for method in ("dpsgd", "dp2"):
        config = RunConfig(method=method, sigma=2, batch_size=1, p_fraction=1)
        plan = config.unsolved_plan(100, [_DRAWS])
        mechanism = Mechanism(plan, config, config.blocks([_DRAWS]), Randomness(None))
        first, second = (
            mechanism.privatise(torch.zeros(_DRAWS, device=device), 1).cpu().double() / 2 for _ in "12"
        )
        # Each with its expected value, and its variance in one draw. Projection also varies the spread.
        figures = {
            "mean": (first.mean(), 0, 1),
            "spread": (first.std(), 1, 1),
            "tail": ((first.abs() > 3).double().mean(), 0.0027, 0.0031),
            "likeness to the next step's": ((first * second).mean(), 0, 1),
        }
        for name, (found, wanted, variance) in figures.items():
            if not abs(found - wanted) <= _SIGMAS * math.sqrt(variance / _DRAWS):
                return Finding(
                    "noise", "failed", f"with {method}, its {name} is {found:.4f} and should be {wanted}"
                )
        spreads.append(f"{first.std():.3f}")
    return Finding(
        "noise", "ok", f"its spread is {' and '.join(spreads)} times σ, without and with projection"
    )


def speed(device: torch.device) -> Finding:
    rows = 1024 if device.type == "cuda" else 128
    inputs, targets = torch.randn(rows, 1, 28, 28, device=device), torch.arange(rows, device=device) % 10
    model, plain = (cnn((1, 28, 28), 10).to(device) for _ in "12")
    trainer = PrivateTrainer(model, RunConfig(sigma=1, batch_size=rows, lr=0.01), 100 * rows)
    optimizer = torch.optim.SGD(plain.parameters(), lr=0.01)

    def plain_step() -> Tensor:
        optimizer.zero_grad()
        (loss := F.cross_entropy(plain(inputs), targets)).backward()
        optimizer.step()
        return loss

    def seconds(step: Callable[[], Tensor]) -> float:
        start = time.perf_counter()
        step()
        if device.type == "cuda":
            torch.cuda.synchronize(device)
        return time.perf_counter() - start

    rounds = [(seconds(lambda: trainer.step(inputs, targets)), seconds(plain_step)) for _ in range(8)]
    private, ordinary = map(median, zip(*rounds[2:], strict=True))
    detail = f"a private step of the paper's CNN takes {private / ordinary:.1f}× a plain one"
    return Finding("speed", "ok", f"{detail}: {rows / private:,.0f} rows a second")


def _models() -> Iterator[tuple[str, nn.Module, Tensor]]:
    yield "MLP", mlp((20,), 3), torch.randn(_ROWS, 20)
    yield "CNN", cnn((1, 16, 16), 3), torch.randn(_ROWS, 1, 16, 16)
    yield "sequence model", _Sequences(), torch.randint(50, (_ROWS, 6))
