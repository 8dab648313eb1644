"""A machine's versions, its GPU driver and its compiler."""

import os
import platform
import shutil
import subprocess
from contextlib import suppress
from importlib.metadata import PackageNotFoundError, version

import torch

from trainables.gradients import compiler
from trainables.workers.health.finding import Finding

_LIBRARIES = ("d2p2-tune", "torch", "ray", "optuna", "opacus", "numpy", "timm", "transformers", "peft")
# For each major version of CUDA, the least driver that it runs on.
_LEAST_DRIVER = {12: 525, 13: 580}
_OLDER_BUILD = "install torch's build for CUDA 12.6, or build the image with --build-arg VARIANT=cuda126"


def versions() -> Finding:
    found = [f"Python {platform.python_version()}"]
    for name in _LIBRARIES:
        with suppress(PackageNotFoundError):
            found.append(f"{name} {version(name)}")
    return Finding("versions", "ok", f"{', '.join(found)}; {platform.system()} on {platform.machine()}")


def c_compiler() -> Finding:
    if compiler.library():
        return Finding("compiler", "ok", "the convolution kernel builds and loads")
    return Finding(
        "compiler",
        "warning",
        "no C compiler works here, so convolutions are slower on a CPU, and torch cannot build its Triton "
        "kernels for a GPU. Install gcc and Python's headers, or for the GPU set TORCH_DISABLE_NATIVE_JIT=1",
    )


def nvidia_cards() -> list[tuple[str, str, str]]:
    """The name, driver and compute capability of each, as the driver itself tells them."""
    if not (program := shutil.which("nvidia-smi")):
        return []
    command = [program, "--query-gpu=name,driver_version,compute_cap", "--format=csv,noheader"]
    try:
        lines = subprocess.run(command, capture_output=True, text=True, timeout=20, check=True).stdout
    except (OSError, subprocess.SubprocessError):
        return []
    fields = [[field.strip() for field in line.rsplit(",", 2)] for line in lines.splitlines()]
    return [(each[0], each[1], each[2]) for each in fields if len(each) == 3]


def gpu_driver(*, expected: bool) -> Finding:
    """`expected` says that Ray has counted a GPU here."""
    cards, build = nvidia_cards(), torch.version.cuda
    is_hidden = os.environ.get("CUDA_VISIBLE_DEVICES") in ("", "-1")
    if not (expected or torch.cuda.is_available() or (cards and not is_hidden)):
        return Finding("driver", "ok", "no CUDA GPU is visible, so trials run on the CPU")
    if cause := why_no_gpu(cards):
        return Finding("driver", "failed", cause)
    driver = f"driver {cards[0][1]}, " if cards else ""
    return Finding("driver", "ok", f"{driver}torch built for CUDA {build}, {torch.cuda.device_count()} GPUs")


def why_no_gpu(cards: list[tuple[str, str, str]]) -> str | None:
    """What keeps torch from the cards, and the fix. None if nothing is known to."""
    build = torch.version.cuda
    if not (build or torch.version.hip):
        return "This torch is built for the CPU alone, and Apple's GPUs are not used. Install its CUDA build."
    major = int((build or "0").partition(".")[0])
    needs = f"torch is built for CUDA {build}, which needs"
    for name, driver, capability in cards:
        least = _LEAST_DRIVER.get(major, 0)
        if driver.partition(".")[0].isdecimal() and int(driver.partition(".")[0]) < least:
            older = f", or {_OLDER_BUILD}" if major > 12 else ""
            return f"{needs} driver {least}, and this is {driver}. Upgrade the driver{older}."
        if major >= 13 and capability.replace(".", "").isdecimal() and float(capability) < 7.5:
            return f"{needs} a Turing card or later, and this is a {name}. To use it, {_OLDER_BUILD}."
    if not torch.cuda.is_available():
        return (
            "torch finds no GPU. Check that nvidia-smi works there, that a container has been given the "
            "GPU, and that CUDA_VISIBLE_DEVICES does not hide it."
        )
    return None
