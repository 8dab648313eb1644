import numpy as np
import pytest
import torch

from trainables.problems.metrics import METRICS, metrics_of
from trainables.problems.predictions import Predictions


def sample(generator, rows=400):
    targets = torch.multinomial(torch.tensor([0.6, 0.3, 0.1]), rows, True, generator=generator)
    logits = torch.randn(rows, 3, generator=generator) + 1.5 * torch.nn.functional.one_hot(targets, 3)
    return Predictions(logits, targets)


@pytest.mark.parametrize("name", metrics_of("classification"))
def test_the_standard_error_is_the_spread_over_new_samples(name):
    metric, generator = METRICS[name], torch.Generator().manual_seed(0)
    samples = [sample(generator) for _ in range(300)]
    spread = np.std([metric.score(rows) for rows in samples])
    assert np.mean([metric.standard_error(rows) for rows in samples[:20]]) == pytest.approx(spread, rel=0.15)


def test_a_perfect_score_on_few_rows_is_not_certain():
    rows = Predictions(torch.eye(2).repeat(10, 1), torch.tensor([0, 1] * 10))
    assert METRICS["accuracy"].score(rows) == 1
    assert METRICS["accuracy"].standard_error(rows) > 0.04
