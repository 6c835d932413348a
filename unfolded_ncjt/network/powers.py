"""The powers of streams, and scaling beams to the budget of their group."""

import torch
from torch import Tensor

from ..numerics.linalg import energy
from ..numerics.precision import rounding
from .links import Links


def stream_powers(beams: Tensor) -> Tensor:
    """‖z‖² of each stream [B, K, L, N]."""
    return energy(beams.mT, -1)


def budget_scale(links: Links, powers: Tensor, full_above: Tensor | float = 1.0) -> Tensor:
    """The amplitude gain [B, K, L, 1] that puts each AP within its budget.

    An AP whose stream `powers` sum to more than `full_above` [B, I, 1] lands on the budget. One
    that asks for less is backing off on purpose, and is only divided by `full_above`.
    """
    return links.of_group(
        links.mean_by_group(powers.sum(3, keepdim=True)).clamp(min=full_above).rsqrt()
    )


def fit_budget(links: Links, beams: Tensor, full_above: Tensor | float = 1.0) -> Tensor:
    """Scale beams [B, K, L, R, N] by `budget_scale`.

    A fading stream is held at a tiny power, so that it never underflows and can come back.
    """
    powers = stream_powers(beams)
    least = rounding(powers).least_stream_power
    # A held stream has lost its amplitude, and the derivative must lose it too.
    held = torch.where(powers > 0, powers, least).clamp(torch.finfo(powers.dtype).tiny, least)
    gains = budget_scale(links, powers, full_above) / (held / least).sqrt()
    return beams * gains[..., None, :]
