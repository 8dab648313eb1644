"""The device that this process may use, and what it can do."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import torch

gpu_share = 1.0
"""The share of a GPU that this process has been granted. With 0 it uses none."""


def default_device() -> torch.device:
    return torch.device("cuda" if gpu_share and torch.cuda.is_available() else "cpu")


def grant(share: float) -> None:
    global gpu_share
    gpu_share = share


@contextmanager
def on_cpu() -> Iterator[None]:
    """For a driver, whose GPUs are Ray's to hand out."""
    before = gpu_share
    grant(0)
    try:
        yield
    finally:
        grant(before)


def device_name(device: torch.device) -> str:
    return torch.cuda.get_device_name(device) if device.type == "cuda" else device.type


def lacks_bfloat16(device: torch.device) -> bool:
    """Whether it is known to emulate bfloat16, which is slower than float32."""
    if device.type == "cuda":
        return not torch.cuda.is_bf16_supported(including_emulation=False)
    if device.type != "cpu":
        return False
    if (info := Path("/proc/cpuinfo")).exists():
        return not re.search(r"\b(avx512_|amx_)?bf16\b", info.read_text())
    return False
