"""Closed-form beams: methods in their own right, and where the iterations start."""

import torch
from torch import Tensor

from .linalg import (
    RANK_TOLERANCE,
    TINY,
    add_identity,
    cholesky,
    cholesky_solve,
    columns,
    energy,
    links_of,
    principal_axes,
    safe_rsqrt,
    trace,
)
from .network import Network
from .updates import linear_term, stream_powers


def link_modes(channels: Tensor) -> Tensor:
    """Each link's left singular vectors [B, I, K, N, N], strongest first; zero beyond its rank."""
    gains, vectors = principal_axes(channels @ channels.mH)
    return vectors * (gains > RANK_TOLERANCE * gains[..., :1])[..., None, :]


def eigenbeams(channels: Tensor, chosen: Tensor) -> Tensor:
    """The `chosen` [B, I, K, N] right singular vectors of each link, of unit norm."""
    return unit_columns(linear_term(channels, link_modes(channels) * chosen[..., None, :]))


def unit_columns(beams: Tensor) -> Tensor:
    """Scale every non-zero stream to unit power."""
    return beams * safe_rsqrt(stream_powers(beams))[..., None, :]


def full_power(beams: Tensor) -> Tensor:
    """Scale each AP's beams [B, I, K, R, N] to its whole budget."""
    return beams * safe_rsqrt(stream_powers(beams).sum((-2, -1)))[..., None, None, None]


def matched(channels: Tensor, chosen: Tensor) -> Tensor:
    """Maximum-ratio transmission: eigenbeams that share each AP's budget equally."""
    return full_power(eigenbeams(channels, chosen))


def local_ezf(channels: Tensor, chosen: Tensor) -> Tensor:
    """Local eigen zero-forcing: Z_i = (V̄_iᴴ)⁺ / ‖(V̄_iᴴ)⁺‖, with V̄_i the AP's chosen eigenbeams."""
    directions = eigenbeams(channels, chosen)
    inverse = torch.linalg.pinv(directions.mH.flatten(2, 3), rtol=1e-7)
    live = stream_powers(directions) > 0
    return full_power(links_of(inverse, channels.shape[2]) * live[..., None, :])


def regularised_zf(network: Network, chosen: Tensor, loading: Tensor | float = 1.0) -> Tensor:
    """Eigenbeams steered away from every UE, with equal powers.

        Z_ik ∝ (Q_i + ρ_i I)⁻¹ F_ikᴴ u,   Q_i = Σ_l a_l F_ilᴴ F_il,   a_l = α_l / √(1 + SNR_l)
        ρ_i = loading · (Σ_l a_l N_l / (APs that send) + 1e-3 tr Q_i)

    The square root lies between protecting all UEs alike and protecting the strongest.
    """
    channels = network.channels
    gains = energy(channels, (3, 4)) * network.serving
    snr = gains.sum(1) / network.stream_limit
    care = network.weights * (1 + snr).rsqrt() * (snr > 0)
    stacked = channels.flatten(2, 3)
    quadratic = stacked.mH @ (channels * care[:, None, :, None, None]).flatten(2, 3)
    senders = (gains.sum(2) > 0).sum(1).clamp(min=1)
    noise_term = (care * network.stream_limit).sum(1) / senders
    ridge = loading * (noise_term[:, None] + 1e-3 * trace(quadratic))
    factor = cholesky(add_identity(quadratic, torch.where(ridge > TINY, ridge, 1)))
    wanted = chosen & (care > 0)[:, None, :, None]
    steered = cholesky_solve(factor, columns(eigenbeams(channels, wanted)))
    return full_power(unit_columns(links_of(steered, channels.shape[2])))
