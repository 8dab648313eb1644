import math

import numpy as np
import pytest
import torch
from scipy import stats

from trainables import RunConfig
from trainables.training.mechanism import Mechanism
from trainables.training.randomness import Randomness

DRAWS = 12_000


def mechanism(sizes=(1,), n=1000, **settings):
    config = RunConfig(**{"method": "dpsgd", "sigma": 1, "batch_size": 100, **settings})
    return Mechanism(config.plan(n, sizes), config, config.blocks(sizes), Randomness(0))


def with_explicit_matrices(total, blocks, sigma, paper, count):
    """Algorithm 1 as the paper writes it, with a matrix for each block."""
    rng, parts, start = np.random.default_rng(1), [], 0
    for size, p in blocks:
        a = rng.normal(size=(count, size, p))
        z = np.einsum("ndp,d->np", a, total[start : start + size]) / math.sqrt(p)
        z += sigma * rng.normal(size=(count, p))
        parts.append(np.einsum("ndp,np->nd", a, z) / (1 if paper else math.sqrt(p)))
        start += size
    return np.hstack(parts)


@pytest.mark.parametrize(
    ("total", "blocks", "scale"),
    [
        ([3, -1, 0, 2], [(4, 2)], "unbiased"),
        pytest.param([3, -1, 0, 2], [(4, 3)], "paper", marks=pytest.mark.long),
        pytest.param([1, 1, -1], [(3, 1)], "unbiased", marks=pytest.mark.long),
        pytest.param([0, 0, 0], [(3, 2)], "unbiased", marks=pytest.mark.long),
        pytest.param([2, -1, 1, 0, -3, 1], [(2, 1), (4, 2)], "unbiased", marks=pytest.mark.long),
    ],
)
def test_the_fast_draw_has_the_distribution_of_an_explicit_matrix(total, blocks, scale):
    sizes, total = [size for size, _ in blocks], np.array(total, dtype=float)
    ours = mechanism(
        sizes,
        method="dp2",
        sigma=1.5,
        p=sum(p for _, p in blocks),
        projection="layerwise" if len(blocks) > 1 else "whole",
        projection_scale=scale,
    )
    vector = torch.tensor(total, dtype=torch.float32)
    fast = torch.stack([ours.privatise(vector, 1) for _ in range(DRAWS)]).double().numpy()
    slow = with_explicit_matrices(total, blocks, 1.5, scale == "paper", 20 * DRAWS)

    def assert_same_mean(statistic):
        a, b = statistic(fast), statistic(slow)
        assert np.all(np.abs(a.mean(0) - b.mean(0)) < 4.5 * b.std(0) / math.sqrt(DRAWS))

    assert_same_mean(lambda y: y)
    assert_same_mean(lambda y: np.einsum("ni,nj->nij", y - slow.mean(0), y - slow.mean(0)))
    direction = total if total.any() else np.ones(len(total))
    for view in (lambda y: y @ direction, lambda y: y[:, 0] - y[:, 2], lambda y: np.linalg.norm(y, axis=1)):
        assert stats.ks_2samp(view(fast), view(slow)).pvalue > 1e-3
        for level in np.quantile(view(slow), [0.003, 0.03, 0.97, 0.997]):
            assert_same_mean(lambda y, view=view, level=level: view(y) > level)


def test_layerwise_p_is_split_by_size():
    config = RunConfig(sigma=1, batch_size=10, p=100, projection="layerwise")
    assert config.plan(100, [333, 333, 334]).dimensions == (33, 33, 34)
    assert config.plan(100, [2, 10_000]).dimensions == (1, 100)


@pytest.mark.parametrize("batch_size", [1, 30, 97])
def test_batches_take_each_row_independently(batch_size):
    ours, q, count = mechanism(n=100, batch_size=batch_size), batch_size / 100, 6000
    taken = np.zeros((count, 100))
    for draw in taken:
        indices = ours.sample().numpy()
        assert len(set(indices)) == len(indices)
        draw[indices] = 1
    assert np.abs(taken.mean(0) - q).max() < 4.5 * math.sqrt(q * (1 - q) / count)
    assert taken.sum(1).var() == pytest.approx(100 * q * (1 - q), rel=0.08)
    assert abs(np.corrcoef(taken[:, :-1].ravel(), taken[:, 1:].ravel())[0, 1]) < 0.006
    assert abs(np.corrcoef(taken[:-1].ravel(), taken[1:].ravel())[0, 1]) < 0.006


def test_a_full_batch_takes_every_row():
    assert mechanism(n=50, batch_size=50).sample().tolist() == list(range(50))


def test_the_clipping_rules():
    norms = torch.tensor([0.0, 1.0, 10.0])
    assert (norms * mechanism(gamma=1).factor(norms)).tolist() == pytest.approx([0, 0.5, 10 / 11])
    classic = mechanism(clipping="classic", clip_norm=2)
    assert (norms * classic.factor(norms)).tolist() == pytest.approx([0, 1, 2])


def test_normals_are_normal_and_independent():
    random = Randomness(0)
    first, second = (random.normal_like(torch.empty(400_001)).double().numpy() for _ in range(2))
    assert stats.kstest(first, "norm").pvalue > 1e-3
    assert (np.abs(first) > 3.5).sum() == pytest.approx(len(first) * 2 * stats.norm.sf(3.5), rel=0.3)
    # Box–Muller makes its normals in pairs, half the vector apart, and in chunks.
    for a, b in [(first, second), (first[:200_000], first[200_001:]), (first[: -(2**15)], first[2**15 :])]:
        assert abs(np.corrcoef(a, b)[0, 1]) < 0.01
        assert abs(np.corrcoef(a**2, b**2)[0, 1]) < 0.01


def test_every_bit_of_a_seed_counts_and_no_seed_never_repeats():
    seeds = [0, 2**32, 2**64, None, None]
    assert len({Randomness(seed).integer() for seed in seeds}) == len(seeds)
    assert Randomness(7).integer() == Randomness(7).integer() != Randomness(7, "initialisation").integer()
