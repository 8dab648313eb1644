"""Each check passes on a sound machine, and fails on the fault that it is there for."""

import pytest
import torch

from trainables.gradients import fast
from trainables.training.randomness import Randomness
from trainables.workers.health import device, machine, node

CPU = torch.device("cpu")


def test_wrong_gradients_are_found(monkeypatch):
    real = device.Gradients.clipped
    monkeypatch.setattr(device.Gradients, "clipped", lambda *given: (1.01 * real(*given)[0], None))
    assert device.checked("gradients", device.gradients, CPU)[1:] == (
        "failed",
        "those of the MLP differ from a loop over rows by 1.0%",
    )


def test_a_broken_fast_path_is_a_warning(monkeypatch):
    monkeypatch.setattr(fast, "add_clipped", lambda *_, **__: 1 / 0)
    found = device.checked("gradients", device.gradients, CPU)
    assert found.verdict == "warning"
    assert "the CNN takes the slow loop: division by zero" in found.detail


@pytest.mark.parametrize(
    ("fault", "spoil"),
    [
        ("spread", lambda noise: 0.97 * noise),
        ("mean", lambda noise: noise + 0.03),
        ("tail", torch.sign),
        ("likeness", lambda noise: torch.randn(len(noise), generator=torch.Generator().manual_seed(0))),
    ],
)
def test_wrong_noise_is_found(fault, spoil, monkeypatch, seeded_noise):
    real = Randomness.normal_like
    monkeypatch.setattr(Randomness, "normal_like", lambda *given: spoil(real(*given)))
    found = device.checked("noise", device.noise, CPU)
    assert found.verdict == "failed"
    assert f"its {fault}" in found.detail


@pytest.mark.parametrize(
    ("build", "card", "cause"),
    [
        ("13.0", "NVIDIA A100, 535.104.05, 8.0", "needs driver 580, and this is 535.104.05"),
        ("13.0", "Tesla V100, 580.65.06, 7.0", "needs a Turing card or later, and this is a Tesla V100"),
        ("12.6", "Tesla V100, 535.104.05, 7.0", "torch finds no GPU"),
        (None, "NVIDIA A100, 580.65.06, 8.0", "built for the CPU alone"),
    ],
)
def test_a_gpu_that_torch_cannot_use_has_its_cause(build, card, cause, monkeypatch, tmp_path):
    program = tmp_path / "nvidia-smi"
    program.write_text(f"#!/bin/sh\necho '{card}'\n")
    program.chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path))
    for name in ("CUDA_VISIBLE_DEVICES", "D2P2_SKIP_GPU_CHECK"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setattr(torch.version, "cuda", build)
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    assert cause in node.gpu_fault()
    assert ("cuda126" in node.gpu_fault()) == (build == "13.0")
    assert machine.gpu_driver(expected=False).verdict == "failed"
