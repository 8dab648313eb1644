"""Sums of per-row gradients, each scaled by a function of its own norm, for any `nn.Module`."""

from trainables.gradients.engine import Gradients, clipped_sum
from trainables.gradients.objective import Factor, Loss
from trainables.gradients.validation import replace_batchnorm

__all__ = ["Factor", "Gradients", "Loss", "clipped_sum", "replace_batchnorm"]
