"""The receiver and beam updates of one WMMSE iteration, for unit noise and unit budgets."""

from typing import NamedTuple

import torch
from torch import Tensor

from .linalg import (
    add_identity,
    cholesky,
    cholesky_solve,
    columns,
    energy,
    hermitian_part,
    links_of,
)
from .reception import Reception, per_link

FAINTEST_STREAM = 1e-30
"""A fading stream is held at this share of its AP's budget, clear of subnormal numbers."""


class Receivers(NamedTuple):
    """The MMSE receivers, folded into the terms that the beam update needs.

    Attributes:
        filters: U_k = C_k⁻¹ S_k [B, K, N, I·N].
        targets: α_k U_k W_k [B, K, N, I·N].
        prices: A_k = α_k U_k W_k U_kᴴ [B, K, N, N], what interference at UE k costs.
    """

    filters: Tensor
    targets: Tensor
    prices: Tensor


def mmse_receivers(reception: Reception, weights: Tensor) -> Receivers:
    """U = C⁻¹S and UW = U + (U Sᴴ) N⁻¹S, since W = I + SᴴN⁻¹S.

    UW equals N⁻¹S, but building it from the same rounded U as A keeps the two consistent. The
    beam update subtracts one from the other, and would otherwise fail near 60 dB.
    """
    own = reception.own
    filters = cholesky_solve(reception.total, own)
    whitened = cholesky_solve(reception.interference, own)
    targets = (filters + (filters @ own.mH) @ whitened) * weights[..., None, None]
    return Receivers(filters, targets, hermitian_part(targets @ filters.mH))


def quadratic_term(channels: Tensor, prices: Tensor) -> Tensor:
    """Q_i = Σ_k F_ikᴴ A_k F_ik [B, I, R, R]."""
    return channels.flatten(2, 3).mH @ (prices[:, None] @ channels).flatten(2, 3)


def linear_term(channels: Tensor, targets: Tensor) -> Tensor:
    """B_ik = F_ikᴴ (α_k U_k W_k)_i [B, I, K, R, N], for targets [B, I, K, N, N]."""
    return (targets.mT @ channels.conj()).mT


def long_stride(
    channels: Tensor,
    shifted: Tensor,
    reception: Reception,
    receivers: Receivers,
    weights: Tensor,
    stride: Tensor,
) -> Tensor:
    """The beam update with a share θ of its brake released. θ = 0 is the plain update.

    Of A_k, only α_k U_k U_kᴴ is curvature that UE k's own beams really meet. The rest, D_k,
    ties them to their old values with a force that grows with the SINR, and is why WMMSE crawls.
    Taking θ D_k off both sides keeps the fixed points:

        (Q_i + λ_i I − θ F_ikᴴ D_k F_ik) Z_ik = F_ikᴴ ((α U W)_ik − θ D_k S_ik)

    By Woodbury's identity all links of an AP share one factor of `shifted` = Q_i + λ_i I.
    `stride` is θ [B, I, K], below 1. Returns beams [B, I, K, R, N].
    """
    aps, ues = channels.shape[1:3]
    filters, targets, prices = receivers
    brake = prices - weights[..., None, None] * (filters @ filters.mH)
    factor = cholesky(shifted)
    half = links_of(
        torch.linalg.solve_triangular(factor, channels.flatten(2, 3).mH, upper=False), ues
    )
    share = stride[..., None, None]
    system = add_identity(-share * (brake[:, None] @ (half.mH @ half)), 1.0)
    right = per_link(targets, aps) - share * per_link(brake @ reception.own, aps)
    mixed = torch.linalg.solve_ex(system, right).result.mT @ half.mT
    return links_of(torch.linalg.solve_triangular(factor.mH, columns(mixed.mT), upper=True), ues)


def stream_powers(beams: Tensor) -> Tensor:
    """‖z‖² of each stream [B, I, K, N]."""
    return energy(beams, -2)


def budget_scale(powers: Tensor, full_above: Tensor | float = 1.0) -> Tensor:
    """The amplitude gain [B, I] that puts each AP within its budget.

    An AP whose stream `powers` sum to more than `full_above` lands on the budget. One that asks
    for less is backing off on purpose, and is only divided by `full_above`.
    """
    return powers.sum((-2, -1)).clamp(min=full_above).rsqrt()


def fit_budget(beams: Tensor, full_above: Tensor | float = 1.0) -> Tensor:
    """Scale beams [B, I, K, R, N] by `budget_scale`, and hold up the faintest streams."""
    powers = stream_powers(beams)
    lifted = (FAINTEST_STREAM / powers.detach().clamp(min=1e-300)).clamp(min=1).sqrt()
    gains = budget_scale(powers, full_above)[..., None, None] * torch.where(powers > 0, lifted, 1)
    return beams * gains[..., None, :]
