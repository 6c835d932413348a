"""What a layer reads off the current beams.

Each feature is a ratio on a log scale, in the normalised network, so none depends on units, on
the order of APs and UEs, or on the size of the network.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..core.linalg import energy, inner, trace
from ..core.network import Network
from ..core.reception import Reception, Signals
from ..core.updates import mmse_receivers, stream_powers

FEATURES = 16
MULTIPLIER_FLOOR = 0.02
"""The share of what an AP's streams earn that is added to its estimated multiplier."""
FAINT = 1e-60
"""Keeps the ratios of streams that are off, and their gradients, finite."""


class Observation(NamedTuple):
    """The worth and the cost of each stream, all [B, I, K, N] unless noted.

    Attributes:
        power: ‖z‖².
        share: sᴴC⁻¹s, one minus the stream's MSE.
        benefit: α sᴴC⁻¹s, the slope of its UE's weighted rate in ln(power).
        harm: Σ_{l≠k} zᴴF_lᴴA_lF_l z, the same slope of what the other UEs lose.
        snr: sᴴN⁻¹s.
        noise: ‖u‖², the part of its MSE that is noise.
        multiplier: [B, I], the estimate of λ_i.
    """

    power: Tensor
    share: Tensor
    benefit: Tensor
    harm: Tensor
    snr: Tensor
    noise: Tensor
    multiplier: Tensor


def observe(network: Network, beams: Tensor, signals: Signals, reception: Reception) -> Observation:
    """Price every stream. At a stationary point benefit = harm + λ·power, which estimates λ."""
    aps = beams.shape[1]
    weights = network.weights
    filters, targets, prices = mmse_receivers(reception, torch.ones_like(weights))
    prices = prices * weights[..., None, None]

    def per_stream(values: Tensor) -> Tensor:
        return values.unflatten(2, (aps, -1)).transpose(1, 2)

    share = per_stream(inner(reception.own, filters, 2)).clamp(0, 1)
    benefit = weights[:, None, :, None] * share
    harm = inner(signals.leaked, prices[:, None] @ signals.leaked, (2, 3)).view_as(share)
    earned = benefit.sum((2, 3))
    senders = (earned > 0).sum(1, keepdim=True).clamp(min=1)
    floor = torch.minimum(earned, trace(prices).sum(1, keepdim=True) / senders)
    return Observation(
        power=stream_powers(beams),
        share=share,
        benefit=benefit,
        harm=harm,
        snr=per_stream(inner(reception.own, targets, 2)),
        noise=per_stream(energy(filters, 2)),
        multiplier=(earned - harm.sum((2, 3))).clamp(min=0) + MULTIPLIER_FLOOR * floor,
    )


def features(network: Network, reception: Reception, seen: Observation) -> Tensor:
    """The controller's input [B, I, K, N, FEATURES], each roughly centred and of unit size."""
    antennas = network.stream_limit
    benefit = seen.benefit + FAINT
    earned = seen.benefit.sum((2, 3), keepdim=True) + FAINT
    multiplier = seen.multiplier[..., None, None]
    interference = energy(reception.interference, (2, 3)) - seen.power.shape[-1] + antennas
    of_streams = [
        _log(seen.power, 1e-6) + 3,
        _log(seen.snr, 1e-6),
        _log(seen.share, 1e-6) + 1,
        _log(1 - seen.share, 1e-6) + 1,
        2 * _log((seen.harm + multiplier * seen.power) / benefit, 1e-2),
        _log(seen.harm / benefit, 1e-3),
        _log(seen.noise / (seen.share + FAINT), 1e-6),
        _log(seen.benefit / earned, 1e-6) + 2,
        _log(energy(network.channels, (3, 4)) / antennas[:, None], 1e-6)[..., None] - 4,
    ]
    of_ues = [
        _log(interference / antennas, 1e-6) - 2,
        2 * _log(network.weights, 1e-2),
        _log(reception.rates() / antennas, 1e-3),
        2 * _log(seen.share.sum((1, 3)) / antennas, 1e-2),
    ]
    of_aps = [
        _log(multiplier / earned, 1e-6) + 1,
        _log(seen.power.sum((2, 3), keepdim=True), 1e-4),
        _log(earned, 1e-4),
    ]
    every = [*of_streams, *(feature[:, None, :, None] for feature in of_ues), *of_aps]
    return torch.stack(torch.broadcast_tensors(*every), -1) / 3


def _log(values: Tensor, floor: float) -> Tensor:
    """ln(x + floor), for x held within [0, 1e6]: bounded, and so is its slope."""
    return (values.clamp(0, 1e6) + floor).log()
