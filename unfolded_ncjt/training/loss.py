"""The unsupervised loss, and the guard that keeps one network from steering a step."""

from collections.abc import Callable

import torch
from torch import Tensor

from ..core.linalg import energy
from ..core.network import reduce
from ..core.problem import Problem
from ..core.rates import BITS_PER_NAT
from ..unfolded.layer import State
from ..unfolded.model import UnfoldedModel, unroll

Loss = Callable[[Tensor, Tensor], Tensor]
"""(rates [B, K] in bit/s/Hz, weights [B, K]) → one loss per network [B]."""
OUTLIER = 3.0


def negative_log_wsr(rates: Tensor, weights: Tensor) -> Tensor:
    """−ln WSR, which values 1% equally in every network."""
    largest = weights.amax(-1, keepdim=True).clamp(min=1e-300)
    return -((weights / largest * rates).sum(-1) + 1e-9).log()


def rates_by_layer(model: UnfoldedModel, problem: Problem) -> list[Tensor]:
    """The rates [B, K] of the start and after each layer, in bit/s/Hz."""
    rates = []

    def watch(state: State) -> None:
        if state.beams.requires_grad:
            state.beams.register_hook(clip_outliers)
        rates.append(state.reception.rates() * BITS_PER_NAT)

    unroll(model, reduce(problem)[0], watch)
    return rates


def clip_outliers(gradient: Tensor) -> Tensor:
    """Shrink each network's gradient [B, ...] to at most `OUTLIER` times the batch's median norm.

    Near a tie between a link's modes, one network's gradient is unbounded. Clipping the batch as a
    whole would keep its direction and erase everyone else's.
    """
    norms = energy(gradient.flatten(1), 1).sqrt()
    limit = OUTLIER * norms.quantile(0.5, interpolation="higher") + 1e-12
    return gradient * (limit / torch.maximum(norms, limit)).view(-1, 1, 1, 1, 1)
