"""Device details: microbatch sizes, out-of-memory errors, the allocator and float32 precision."""

import ctypes
import functools
import gc
import os
import platform
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TypeVar

import torch

from trainables.basics import devices
from trainables.errors import UserError

T = TypeVar("T")

MIB = 2**20
# What a microbatch may take: bytes, and rows. The CPU's rows are a Poisson batch of 1,024 with room to spare.
CPU_BUDGET = (256 * MIB, 1200)
GPU_BUDGET = (1024 * MIB, 4800)  # where its free memory is not known
_PAUSES = (0.0, 0.5, 2.0)  # seconds, after running out of memory


def microbatch_for(bytes_per_row: float, parameter_bytes: int, device: torch.device) -> int:
    """As many rows as fit a budget, and enough to repay a pass over the parameters.

    It is worked out, not timed, because the order of the additions must be the same in a seeded rerun.
    """
    most_bytes, most_rows = CPU_BUDGET if device.type == "cpu" else GPU_BUDGET
    most_bytes = _cuda_budget(device) if device.type == "cuda" else max(most_bytes, 4 * parameter_bytes)
    return min(max(int(most_bytes / max(bytes_per_row, 1)), 1), most_rows)


def _cuda_budget(device: torch.device) -> int:
    """Half of what is free within this process's share, as a power of two so that it seldom changes."""
    free, total = torch.cuda.mem_get_info(device)
    used = torch.cuda.memory_allocated(device)
    ours = min(free + torch.cuda.memory_reserved(device) - used, int(total * (devices.gpu_share or 1)) - used)
    return 1 << (max(ours // 2, 64 * MIB).bit_length() - 1)


def retrying(work: Callable[[], T], device: torch.device) -> T:
    """For work that cannot be made smaller. Another trial on the GPU may hold the memory for a moment."""
    for pause in _PAUSES:
        time.sleep(pause if device.type == "cuda" else 0)
        try:
            return work()
        except Exception as error:
            if not is_out_of_memory(error):
                raise
        release_memory()
    raise UserError(
        f"Even the fewest rows do not fit in the memory of {device}. Use a smaller model, freeze some "
        "layers, or run fewer trials on the device at once."
    )


def release_memory() -> None:
    gc.collect()  # A pass that was cut short leaves its tensors in reference cycles.
    if torch.cuda.is_initialized():
        torch.cuda.empty_cache()


def send(tensor: torch.Tensor, device: torch.device) -> torch.Tensor:
    """Move a tensor without waiting for a GPU's queue, which only a copy from pinned memory can avoid."""
    if tensor.device == device:
        return tensor
    if tensor.is_cpu and device.type == "cuda":
        return tensor.pin_memory().to(device, non_blocking=True)
    return tensor.to(device)


def is_out_of_memory(error: BaseException) -> bool:
    # The CPU's allocator, cuBLAS and cuDNN raise plain RuntimeErrors.
    signs = ("out of memory", "can't allocate memory", "not enough memory", "_ALLOC_FAILED")
    worded = isinstance(error, RuntimeError) and any(sign in str(error) for sign in signs)
    return worded or isinstance(error, torch.OutOfMemoryError | MemoryError)


@functools.cache
def keep_freed_memory() -> None:
    """Stop glibc from handing each large tensor back to the kernel, to fault it in again a moment later."""
    chosen = {"MALLOC_MMAP_THRESHOLD_", "MALLOC_TRIM_THRESHOLD_", "GLIBC_TUNABLES"} & os.environ.keys()
    if platform.libc_ver()[0] == "glibc" and not chosen:
        trim_threshold, mmap_threshold = -1, -3
        libc = ctypes.CDLL(None)
        libc.mallopt(mmap_threshold, 256 * MIB)
        libc.mallopt(trim_threshold, 1024 * MIB)


@contextmanager
def full_precision() -> Iterator[None]:
    """Multiply in true float32. TF32 would round a row's share of the sum after its norm is taken."""
    backends = (torch.backends.cuda.matmul, getattr(torch.backends.mkldnn, "matmul", None))
    # Torch 2.9 replaced one switch with several, and raises if the old is read after the new are set.
    if hasattr(backends[1], "fp32_precision"):
        lowered = [(b, b.fp32_precision) for b in backends if b and b.fp32_precision in ("tf32", "bf16")]
        try:
            for backend, _ in lowered:
                backend.fp32_precision = "ieee"
            yield
        finally:
            for backend, before in lowered:
                backend.fp32_precision = before
    else:
        before = torch.get_float32_matmul_precision()
        torch.set_float32_matmul_precision("highest")
        try:
            yield
        finally:
            torch.set_float32_matmul_precision(before)
