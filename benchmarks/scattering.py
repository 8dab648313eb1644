"""Time the scattering transform beside kymatio's: python benchmarks/scattering.py"""

import statistics
import time
from collections.abc import Callable

import torch
from kymatio.scattering2d.frontend.torch_frontend import ScatteringTorch2D

from trainables.config.model import FeatureSpec
from trainables.features import Extractor

ROUNDS = 5
PEER_BATCH_SIZES = (16, 32, 64, 128, 256, 512)


def seconds(function: Callable[..., object], *args: object) -> float:
    start = time.process_time()
    function(*args)
    return time.process_time() - start


@torch.no_grad()
def compare(shape: tuple[int, int, int], count: int) -> None:
    images = torch.rand(count, *shape, generator=torch.Generator().manual_seed(0))
    ours = Extractor(FeatureSpec(name="scattering"), shape)
    transform = ScatteringTorch2D(J=2, shape=shape[1:], L=8).to(ours.device)

    def peer(batch_size: int) -> torch.Tensor:
        parts = (transform(batch.to(ours.device)).flatten(1, 2) for batch in images.split(batch_size))
        return torch.cat([torch.nn.functional.group_norm(part, 27).cpu() for part in parts])

    difference = (ours(images) - peer(128)).abs().max()
    best = min(PEER_BATCH_SIZES, key=lambda size: seconds(peer, size))
    times = [(seconds(ours, images), seconds(peer, best)) for _ in range(ROUNDS)]
    own, other = (count / statistics.median(column) for column in zip(*times, strict=True))
    speed_up = statistics.median(theirs / mine for mine, theirs in times)
    print(
        f"| {'×'.join(map(str, shape))} | {own:,.0f} | {other:,.0f} (batch {best}) "
        f"| {speed_up:.1f}× | {difference:.0e} |"
    )


if __name__ == "__main__":
    torch.set_num_threads(1)
    print(
        "| Images | Ours, per CPU second | kymatio at its best batch size | Speed-up | Largest difference |"
    )
    print("|---|---|---|---|---|")
    compare((1, 28, 28), 1024)
    compare((3, 32, 32), 256)
