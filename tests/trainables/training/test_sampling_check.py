import numpy as np
import pytest
import torch

from trainables import PrivateTrainer, RunConfig
from trainables.accounting.plan import Plan
from trainables.training.sampling_check import SamplingCheck


@pytest.mark.parametrize(("n", "size"), [(1000, 100), (60000, 1), (50, 50), (50, 49)])
def test_poisson_batches_pass(n, size):
    check = SamplingCheck(Plan(n=n, batch_size=size, sigma=1))
    assert not any(check.fault(int(drawn)) for drawn in np.random.default_rng(0).binomial(n, size / n, 5000))


@pytest.mark.parametrize(
    ("sizes", "fault"), [([1050], "far more rows"), (([100] * 10 + [50]) * 2, "DataLoader")]
)
def test_step_warns_of_batches_that_epsilon_does_not_cover(sizes, fault):
    trainer = PrivateTrainer(torch.nn.Linear(3, 2), RunConfig(sigma=1, batch_size=100), n=1050, seed=0)

    def train():
        for size in sizes:
            trainer.step(torch.zeros(size, 3), torch.zeros(size, dtype=torch.long))

    with pytest.warns(UserWarning, match=f"{fault}.*`epsilon` does not hold"):
        train()
