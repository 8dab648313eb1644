"""Notice rows that give no gradient. Training would spend ε on them, and say nothing."""

import math
import warnings

import torch

from trainables.errors import UserError
from trainables.gradients import Gradients
from trainables.gradients.independence import seeded
from trainables.rows import Rows

_SAMPLED_ROWS = 128
NO_GRADIENT = (
    "No row gave a gradient in this epoch, so ε was spent on noise alone. Check that the loss depends on the "
    "model's output, and that neither is NaN or infinite."
)
_FILL_THEM = "Fill such values with a constant, as torch.nan_to_num does."


def check_inputs(rows: Rows, gradients: Gradients, device: torch.device) -> None:
    """Refuse rows that all hold NaN, and warn if some do, unless the model copes with it."""
    sample = torch.arange(0, len(rows), math.ceil(len(rows) / _SAMPLED_ROWS))
    with seeded(torch.device("cpu") if device.type == "meta" else device):
        gaps = torch.cat([has_gaps(rows, part) for part in sample.split(16)])
        if not gaps.any() or gradients.plain(rows, sample[gaps][:8])[0].any():
            return
    if gaps.all():
        raise UserError(
            f"The training rows' inputs hold NaN or an infinity, so no row gives a gradient. {_FILL_THEM}"
        )
    warnings.warn(
        f"About {gaps.float().mean():.0%} of the training rows have NaN or an infinity in their inputs, and "
        f"give no gradient. {_FILL_THEM}",
        stacklevel=3,
    )


def has_gaps(rows: Rows, indices: torch.Tensor) -> torch.Tensor:
    return ~rows.take(indices)[0].isfinite().reshape(len(indices), -1).all(dim=1).cpu()


def explain_no_score(rows: Rows) -> None:
    """For validation rows on which the loss is not finite."""
    for part in torch.arange(len(rows)).split(256):
        if has_gaps(rows, part).any():
            raise UserError(
                f"The validation rows' inputs hold NaN or an infinity, so there is no score. {_FILL_THEM}"
            )
