"""The checks of one machine: all of them for `d2p2 doctor`, and a GPU's before a sweep's first trial."""

import os

import torch

from trainables.basics.devices import device_name
from trainables.workers.health import device as on_device
from trainables.workers.health import machine
from trainables.workers.health.finding import Finding

_BEFORE_A_SWEEP = {"kernel": on_device.kernel, "gradients": on_device.gradients, "noise": on_device.noise}


def examine(expects_gpu: bool = False) -> list[Finding]:
    found = [machine.versions(), machine.gpu_driver(expected=expects_gpu), machine.c_compiler()]
    gpus = range(torch.cuda.device_count()) if torch.cuda.is_available() else ()
    for device in (torch.device("cpu"), *(torch.device("cuda", index) for index in gpus)):
        title = "cpu" if device.type == "cpu" else f"{device} ({device_name(device)})"
        for name, check in (_BEFORE_A_SWEEP | {"speed": on_device.speed}).items():
            found.append(on_device.checked(name, check, device)._replace(check=f"{title} {name}"))
    return found


def gpu_fault() -> str | None:
    """Why the GPU that this process was granted cannot be trusted, if it cannot."""
    if os.environ.get("D2P2_SKIP_GPU_CHECK") == "1":
        return None
    if not torch.cuda.is_available():
        return machine.why_no_gpu(machine.nvidia_cards())
    for name, check in _BEFORE_A_SWEEP.items():
        finding = on_device.checked(name, check, torch.device("cuda", 0))
        if finding.verdict == "failed":
            compiler = machine.c_compiler()
            lacks = f"Also, {compiler.detail}." if compiler.verdict != "ok" else ""
            cause = machine.why_no_gpu(machine.nvidia_cards()) or lacks
            return f"The check of its {name} failed: {finding.detail}. {cause}".strip()
    return None
