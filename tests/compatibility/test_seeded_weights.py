"""A seed gives the weights that it gave in the first release, commit 00c3940, which wrote the stored file."""

from pathlib import Path

import pytest
import torch
from safetensors.torch import load_file
from torch import nn

from trainables import PrivateTrainer, RunConfig

STORED = Path(__file__).parent / "format-1/seeded-weights.safetensors"
CASES = {
    "sgd": {"method": "sgd"},
    "dpsgd": {"method": "dpsgd", "sigma": 1.5},
    "d2p": {"method": "d2p", "sigma": 1.5},
    "dp2": {"method": "dp2", "sigma": 1.5},
    "d2p2": {"method": "d2p2", "sigma": 1.5},
    "solved": {"method": "d2p2", "epsilon": 3, "momentum": 0.9},
    "classic": {"method": "dpsgd", "sigma": 1.5, "clipping": "classic", "clip_norm": 0.5, "ema": 0.9},
    "adam": {"method": "d2p", "sigma": 1.5, "optimizer": "adam", "schedule": "exponential", "lr": 0.01},
    "layerwise": {"method": "dp2", "sigma": 1.5, "p": 40, "projection": "layerwise"},
    "paper": {"method": "d2p2", "sigma": 1.5, "projection_scale": "paper", "lr": 0.01},
}


def trained_weights(settings):
    # Sines, so that neither the rows nor the first weights depend on a library's generator.
    inputs = torch.arange(1200.0).square().double().sin().float().reshape(200, 6)
    targets = inputs[:, :3].argmax(dim=1)
    model = nn.Sequential(nn.Linear(6, 8), nn.Tanh(), nn.Linear(8, 3))
    nn.utils.vector_to_parameters(torch.arange(83.0).sin() / 3, model.parameters())
    config = RunConfig(**{"epochs": 3, "batch_size": 50, "lr": 0.5} | settings)
    trainer = PrivateTrainer(model, config, n=200, seed=7)
    for _ in range(3):
        trainer.epoch((inputs, targets))
    with trainer.averaged():
        return nn.utils.parameters_to_vector(model.parameters()).detach()


@pytest.mark.parametrize("case", CASES)
def test_a_seed_gives_the_released_weights(case):
    # Processors round differently. Other noise would move a weight a thousand times as far.
    torch.testing.assert_close(trained_weights(CASES[case]), load_file(STORED)[case], rtol=0, atol=2e-5)
