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
from .streams import every_stream, live_streams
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


def zero_forcing_care(network: Network) -> Tensor:
    """a_k = α_k / √(1 + SNR_k) [B, K], how much a start avoids UE k; 0 if it is not served.

    The square root lies between protecting all UEs alike and protecting the strongest.
    """
    snr = (energy(network.channels, (3, 4)) * network.serving).sum(1) / network.stream_limit
    return network.weights * (1 + snr).rsqrt() * (snr > 0)


def regularised_zf(network: Network, chosen: Tensor, loading: Tensor | float = 1.0) -> Tensor:
    """Eigenbeams steered away from every UE, with equal powers.

        Z_ik ∝ (Q_i + ρ_i I)⁻¹ F_ikᴴ u,   Q_i = Σ_l a_l F_ilᴴ F_il
        ρ_i = loading · (Σ_l a_l N_l / (APs that send) + 1e-3 tr Q_i)

    with a_l from `zero_forcing_care`.
    """
    channels = network.channels
    care = zero_forcing_care(network)
    stacked = channels.flatten(2, 3)
    quadratic = stacked.mH @ (channels * care[:, None, :, None, None]).flatten(2, 3)
    senders = ((channels != 0).any((3, 4)) & network.serving).any(2).sum(1).clamp(min=1)
    noise_term = (care * network.stream_limit).sum(1) / senders
    ridge = loading * (noise_term[:, None] + 1e-3 * trace(quadratic))
    factor = cholesky(add_identity(quadratic, torch.where(ridge > TINY, ridge, 1)))
    wanted = chosen & (care > 0)[:, None, :, None]
    steered = cholesky_solve(factor, columns(eigenbeams(channels, wanted)))
    return full_power(unit_columns(links_of(steered, channels.shape[2])))


def random_start(network: Network, generator: torch.Generator) -> Tensor:
    """`regularised_zf` for random weights, with each link's streams mixed and scaled at random.

    All networks get the same draw, so none depends on its place in the batch.
    """
    _, aps, ues, antennas, _ = network.channels.shape

    def normal(*shape: int, dtype: torch.dtype = torch.float64) -> Tensor:
        drawn = torch.randn(shape, generator=generator, dtype=dtype, device=generator.device)
        return drawn.to(network.channels.device)

    shaken = network._replace(weights=network.weights * normal(ues).exp())
    beams = regularised_zf(shaken, every_stream(network))
    mixing = normal(aps, ues, antennas, antennas, dtype=torch.complex128)
    return full_power(
        beams @ (mixing * normal(aps, ues, 1, antennas).exp()) * live_streams(beams)[..., None, :]
    )
