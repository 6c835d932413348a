"""The unsupervised loss, and the guard that keeps one network from steering a step."""

from collections.abc import Callable

import torch
from torch import Tensor

from ..core.objectives import initial_ue_multipliers, utility

Loss = Callable[[Tensor, Tensor], Tensor]
"""(rates [B, K] in bit/s/Hz, weights [B, K]) → one loss per network [B]."""
OUTLIER = 3.0
RATE_FLOOR = 1e-6
SHARPNESS = 30


def negative_log_wsr(rates: Tensor, weights: Tensor) -> Tensor:
    """−ln WSR, which values 1% equally in every network."""
    largest = weights.amax(-1, keepdim=True).clamp(min=1e-300)
    return -((weights / largest * rates).sum(-1) + 1e-9).log()


def negative_log_geometric_mean(rates: Tensor, weights: Tensor) -> Tensor:
    """−Σ α ln R / Σ α."""
    return -utility(initial_ue_multipliers(weights), rates + RATE_FLOOR)


def negative_log_least_rate(rates: Tensor, weights: Tensor) -> Tensor:
    """−ln of the least R / α, softened to a power mean so that every UE near it has a gradient."""
    counted = (weights > 0) | (weights == 0).all(-1, keepdim=True)
    largest = weights.amax(-1, keepdim=True).clamp(min=1e-300)
    levels = (rates + RATE_FLOOR) / torch.where(weights > 0, weights / largest, 1)
    return torch.where(counted, -SHARPNESS * levels.log(), -torch.inf).logsumexp(-1) / SHARPNESS


LOSSES: dict[str, Loss] = {
    "sum": negative_log_wsr,
    "proportional": negative_log_geometric_mean,
    "max-min": negative_log_least_rate,
}


def clip_outliers(gradient: Tensor) -> Tensor:
    """Shrink each network's gradient [B, ...] to at most `OUTLIER` times the batch's median norm.

    Near a tie between a link's modes, one network's gradient is unbounded. Clipping the batch as a
    whole would keep its direction and erase everyone else's.
    """
    norms = torch.linalg.vector_norm(gradient.flatten(1), dim=1)
    limit = OUTLIER * norms.quantile(0.5, interpolation="higher") + 1e-12
    return gradient * (limit / torch.maximum(norms, limit)).view(-1, 1, 1, 1, 1)
