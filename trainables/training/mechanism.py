"""The paper's Algorithm 1, less the update: sample a batch, bound each row's gradient, privatise the sum.

`dpsgd`, `d2p`, `dp2` and `d2p2` differ in two switches, which the plan holds: whether σ decays, and whether
the sum is projected.
"""

import math
from dataclasses import dataclass

import numpy as np
import torch
from scipy.special import chdtri, ndtri
from torch import Tensor

from trainables.accounting.plan import Plan
from trainables.config.run import RunConfig
from trainables.training.randomness import Randomness


@dataclass(frozen=True)
class Mechanism:
    plan: Plan
    config: RunConfig
    blocks: tuple[int, ...]  # how many parameters each of the plan's dimensions stands for
    random: Randomness

    def sample(self, rows: int | None = None) -> Tensor:
        """A batch that takes each row independently with probability q. By default there are n rows."""
        n, q = self.plan.n if rows is None else rows, self.plan.q
        if q == 1:
            return torch.arange(n)
        # The gaps between rows taken are geometric, so the draw costs O(B) and not O(n).
        taken = np.array([-1.0])
        while taken[-1] < n:
            gaps = np.ceil(np.log(self.random.uniform(self.plan.batch_size + 64)) / math.log1p(-q))
            taken = np.concatenate([taken, taken[-1] + np.cumsum(gaps)])
        return torch.from_numpy(taken[1 : np.searchsorted(taken, n)].astype(np.int64))

    @property
    def bound(self) -> float:
        """The greatest length of a row's gradient after `factor`."""
        return self.config.clip_norm if self.config.clipping == "classic" else 1.0

    def factor(self, norms: Tensor) -> Tensor:
        """What each row's gradient is multiplied by, given its norm."""
        if self.config.clipping == "classic":
            return self.bound / norms.clamp(min=self.bound)
        return 1 / (norms + self.config.gamma)

    def privatise(self, total: Tensor, epoch: int) -> Tensor:
        """The step's release y, from the sum S of the bounded gradients."""
        sigma = self.plan.sigma_in(epoch) * self.bound
        xi = self.random.normal_like(total)
        if not self.plan.dimensions:
            return xi.mul_(sigma).add_(total)
        parts = zip(total.split(self.blocks), xi.split(self.blocks), self.plan.dimensions, strict=True)
        uniforms = self.random.uniform(3 * len(self.blocks)).reshape(-1, 3)
        for (s, noise, p), uniform in zip(parts, uniforms, strict=True):
            c = 1.0 if self.config.projection_scale == "paper" else p**-0.5
            _project(s.to(noise.dtype), noise, p, sigma, c, uniform)
        return xi


def _project(s: Tensor, xi: Tensor, p: int, sigma: float, c: float, uniform: np.ndarray) -> None:
    """Overwrite ξ ~ N(0, I_d) with a draw of c·A·z, where z = AᵀS/√p + σξₚ, without building A.

    Let u = S/‖S‖ and a = Aᵀu ~ N(0, I_p), so z = ‖S‖·a/√p + σξₚ. The rest of A is independent of z, so

        A·z  =  u·(a·z) + ‖z‖·(ξ − u(u·ξ))

    in distribution. Only a·z and ‖z‖ appear, and they follow from ‖a‖, the part of ξₚ along a, and the
    length of its other p − 1 parts. For S = 0, z is independent of all of A, and u = 0 gives that case.
    """
    a_length = math.sqrt(chdtri(p, uniform[0]))
    along = float(ndtri(uniform[1]))
    across_squared = float(chdtri(p - 1, uniform[2])) if p > 1 else 0.0

    length = torch.dot(s, s).sqrt()
    # Squares underflow in a shorter S, and u would not have unit length.
    inverse = torch.where(length > 1e-15, 1 / length, 0.0)
    z_along = length * (a_length / math.sqrt(p)) + sigma * along
    z_length = (z_along**2 + sigma**2 * across_squared).sqrt()
    on_u = a_length * z_along - z_length * torch.dot(s, xi) * inverse
    xi.mul_(c * z_length).addcmul_(s, c * on_u * inverse)
