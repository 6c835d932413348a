"""The unsupervised losses, and the clipping that keeps one network from dominating a step."""

from collections.abc import Callable

import torch
from torch import Tensor

from ..network.objectives import initial_ue_multipliers, utility

Loss = Callable[..., Tensor]
"""A loss maps rates [B, K] in bit/s/Hz and weights [B, K] to one number per network [B]."""
OUTLIER_FACTOR = 3.0
RATE_FLOOR = 1e-6
POWER_MEAN_EXPONENT = 150
"""At the optimum of a softer mean the rates differ, and a model would learn to leave them so."""


def negative_log_wsr(rates: Tensor, weights: Tensor) -> Tensor:
    """Return −ln WSR, which values a gain of 1% equally in every network."""
    largest = weights.amax(-1, keepdim=True).clamp(min=1e-300)
    return -((weights / largest * rates).sum(-1) + 1e-9).log()


def negative_log_geometric_mean(rates: Tensor, weights: Tensor) -> Tensor:
    """Return −Σ α ln R / Σ α, for rates R and weights α."""
    return -utility(initial_ue_multipliers(weights), rates + RATE_FLOOR)


def negative_log_least_rate(rates: Tensor, weights: Tensor) -> Tensor:
    """Return −ln of the least R / α, softened to a power mean so that more UEs have a gradient."""
    counted = (weights > 0) | (weights == 0).all(-1, keepdim=True)
    largest = weights.amax(-1, keepdim=True).clamp(min=1e-300)
    levels = (rates + RATE_FLOOR) / torch.where(weights > 0, weights / largest, 1)
    return (
        torch.where(counted, -POWER_MEAN_EXPONENT * levels.log(), -torch.inf).logsumexp(-1)
        / POWER_MEAN_EXPONENT
    )


LOSSES: dict[str, Loss] = {
    "sum": negative_log_wsr,
    "proportional": negative_log_geometric_mean,
    "max-min": negative_log_least_rate,
}


def name_of(loss: Loss) -> str:
    """Return the name of a function, or that of an object's class."""
    return getattr(loss, "__name__", type(loss).__name__)


def clip_outliers(gradient: Tensor, rows: int = 1) -> Tensor:
    """Shrink each network's gradient [B, ...] to at most `OUTLIER_FACTOR` times the median norm.

    Near a tie between a link's modes, one network's gradient is unbounded. Clipping the batch as a
    whole would keep its direction and erase everyone else's. A network may have several adjacent
    `rows`, one for each sample, and they shrink together.
    """
    norms = torch.linalg.vector_norm(gradient.reshape(len(gradient) // rows, -1), dim=1)
    # Those without a gradient do not count, as on a GPU they may be the other kind of a batch.
    middle = ((len(norms) + (norms == 0).sum(0, keepdim=True)) // 2).clamp(max=len(norms) - 1)
    limit = OUTLIER_FACTOR * norms.sort().values.gather(0, middle) + 1e-12
    factors = (limit / torch.maximum(norms, limit)).repeat_interleave(rows)
    return gradient * factors.view(-1, *[1] * (gradient.ndim - 1))
