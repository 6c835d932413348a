"""Closed-form beams: methods in their own right, and where the iterations start."""

import torch
from torch import Tensor

from ..network.links import Links, masked
from ..network.network import Network
from ..network.powers import stream_powers
from ..network.samples import NARROWBAND, Samples
from ..numerics.eigen import principal_axes, strongest_axes
from ..numerics.linalg import (
    columns,
    energy,
    gram,
    links_of,
    safe_rsqrt,
    safe_sqrt,
)
from ..numerics.precision import rounding
from .beams import linear_term
from .quadratic import Quadratic
from .streams import live_streams

RIDGE_SHARE = 1e-3
MOST_STACKED = 32
"""The compiled start takes a subband of up to so many receive antennas for each UE."""
BACKOFF_RANGE_DB = (10, 120)
DEEPEST_BACKOFF_DB = 35
"""An AP that is backed off this far can still return to full power within a few iterations."""


def link_modes(grams: Tensor, count: int | None = None) -> Tensor:
    """From FFᴴ, all N or `count` left singular vectors, strongest first; zero beyond the rank."""
    gains, vectors = principal_axes(grams) if count is None else strongest_axes(grams, count)
    return vectors * (gains > rounding(gains).rank_tolerance * gains[..., :1])[..., None, :]


def eigenmodes(network: Network) -> tuple[Tensor, Tensor]:
    """Each link's receive directions u [B, K, L, N, N] and matched beams Fᴴu [B, K, L, R, N].

    They are its singular vectors, strongest first and zero beyond its rank. Under hardening, u is
    the same in all draws. In a subband the beams are, as the singular vectors of the stacked
    channels, since the phase of each sample is its own.
    """
    samples, served = network.samples, network.served
    if samples.subband > 1 and not samples.hardening:
        beams = samples.to_rows(stacked_modes(samples.stacked(served), served.shape[3]))
        return served @ beams * safe_rsqrt(stream_powers(beams)).square()[..., None, :], beams
    served = samples.over_subband(served)
    modes = link_modes(samples.over_draws(gram(served)))
    return modes, linear_term(served, columns(modes))


def stacked_modes(stacked: Tensor, count: int) -> Tensor:
    """The `count` strongest right singular vectors [..., R, count], times their singular values."""
    if stacked.shape[-2] <= max(stacked.shape[-1], count):
        return stacked.mH @ link_modes(gram(stacked), count)
    modes = link_modes(gram(stacked.mH), count)
    modes = modes * safe_sqrt(stream_powers(stacked @ modes))[..., None, :]
    return torch.nn.functional.pad(modes, (0, count - modes.shape[-1]))


def eigenbeams(network: Network) -> Tensor:
    """The matched beams of `eigenmodes`, of unit norm.

    Every start is made from these `directions`, with those that are not to be sent set to zero.
    """
    return unit_columns(eigenmodes(network)[1], network.samples)


def unit_columns(beams: Tensor, samples: Samples = NARROWBAND) -> Tensor:
    """Scale every non-zero stream to unit power, which under hardening is a mean over the draws."""
    return beams * safe_rsqrt(samples.over_draws(stream_powers(beams)))[..., None, :]


def full_power(links: Links, beams: Tensor) -> Tensor:
    """Scale each AP's beams [B, K, L, R, N] to its whole budget, likewise."""
    powers = links.samples.over_draws(links.sum_by_group(stream_powers(beams).sum(3)))
    return masked(beams, links.of_group(safe_rsqrt(powers)))


def matched(network: Network, directions: Tensor) -> Tensor:
    """Maximum-ratio transmission: eigenbeams that share each AP's budget equally."""
    return full_power(network.links, directions)


def local_ezf(network: Network, directions: Tensor) -> Tensor:
    """Local eigen zero-forcing: Z_i = (V̄_iᴴ)⁺ / ‖(V̄_iᴴ)⁺‖, with V̄_i the AP's chosen eigenbeams."""
    links = network.links
    inverse = torch.linalg.pinv(links.by_transmitter(directions).mH.flatten(2, 3), rtol=1e-7)
    live = stream_powers(directions) > 0
    return full_power(
        links, links.by_ue(links_of(inverse, links.per_transmitter)) * live[..., None, :]
    )


def nulling_weights(network: Network) -> Tensor:
    """a_k = α_k / √(1 + SNR_k) [B, K], how much a start avoids UE k; 0 if it is not served.

    The square root lies between protecting all UEs alike and protecting the strongest.
    """
    snr = network.samples.over_stream(energy(network.served, (2, 3, 4))) / network.ue_antennas
    return network.weights * (1 + snr).rsqrt() * (snr > 0)


def regularised_zf(network: Network, directions: Tensor, loading: Tensor | float = 1.0) -> Tensor:
    """Eigenbeams steered away from every UE, with equal powers.

        Z_ik ∝ (Q_i + ρ_i I)⁻¹ F_ikᴴ u,   Q_i = Σ_l a_l F_ilᴴ F_il
        ρ_i = loading · (Σ_l a_l N_l / (APs that send) + 1e-3 tr Q_i) + Σ_l a_l N_l ε_il

    with a_l from `nulling_weights`.
    """
    nulling_weight = nulling_weights(network)
    penalised = network.channels * nulling_weight[:, None, :, None, None]
    return steered(network, directions, penalised, nulling_weight * network.ue_antennas, loading)


def steered(
    network: Network,
    directions: Tensor,
    penalised: Tensor,
    traces: Tensor,
    loading: Tensor | float,
    ridge_share: Tensor | float = RIDGE_SHARE,
) -> Tensor:
    """`regularised_zf` for any penalties A_l, from A_l F_il [B, I, K, N, R] and tr A_l [B, K]."""
    links = network.links
    quadratic = Quadratic.of_penalised(network, penalised, traces)
    gains = links.samples.over_draws(links.sum_by_group(energy(network.served, (3, 4))))
    senders = (gains > 0).sum(1).clamp(min=1)
    ridge = loading * ((traces.sum(1) / senders)[:, None] + ridge_share * quadratic.signal_trace())
    beams = quadratic.steered(torch.where(ridge > rounding(ridge).tiny, ridge, 1), directions)
    sent = links.used & links.samples.any_over_stream(traces > 0)[..., None]
    return full_power(links, unit_columns(masked(beams, sent), links.samples))


def random_start(
    network: Network, directions: Tensor, generator: torch.Generator, back_off: bool = False
) -> Tensor:
    """`regularised_zf` for random weights, with each link's streams mixed and scaled at random.

    With `back_off`, each AP also sends a random part of its budget.
    All networks get the same draw, so none depends on its place in the batch. Each stream
    allocation of a network gets its own, so that UEs begin to take turns.
    """
    links, (_, _, ues, antennas, _) = network.links, network.shape
    aps, samples = links.groups, links.samples

    def normal(*shape: int, dtype: torch.dtype = torch.float64) -> Tensor:
        shape = samples.allocations, *shape
        drawn = torch.randn(shape, generator=generator, dtype=dtype, device=generator.device)
        return samples.in_every_network(drawn.to(directions.device), len(directions))

    perturbed = network._replace(weights=network.weights * normal(ues).exp())
    beams = regularised_zf(perturbed, directions)
    mixing = normal(aps, ues, antennas, antennas, dtype=torch.complex128)
    mixing = mixing * normal(aps, ues, 1, antennas).exp()
    mixing = links.pack(links.to_transmitters(mixing))
    beams = full_power(network.links, beams @ mixing * live_streams(beams)[..., None, :])
    if not back_off:
        return beams
    amplitudes = backed_off(generator, 1, aps).to(beams.device).expand(len(beams), -1)
    return masked(beams, network.links.of_group(amplitudes))


def backed_off(generator: torch.Generator, count: int, aps: int) -> Tensor:
    """Random amplitudes [count, I]. In some rows all APs are strong, and in others only a few."""
    draws = torch.rand(count, aps + 1, generator=generator, dtype=torch.float64, device="cpu")
    low, high = BACKOFF_RANGE_DB
    decibels = (low + (high - low) * draws[:, :1]) * draws[:, 1:]
    return 10 ** (-decibels.clamp(max=DEEPEST_BACKOFF_DB) / 20)
