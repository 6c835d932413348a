"""The model's starts, which differ in the powers of APs and links."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..iteration.layer_constants import (
    EQUAL_GAINS,
    FREQUENCY,
    LEAST_PREFERENCE,
    OFF,
    REACTIVATION_AMPLITUDE,
)
from ..iteration.starts import (
    RIDGE_SHARE,
    eigenbeams,
    eigenmodes,
    full_power,
    nulling_weights,
    regularised_zf,
    steered,
    unit_columns,
)
from ..network.links import masked
from ..network.network import Network
from ..network.powers import fit_budget, stream_powers
from ..numerics.indexing import taken
from ..numerics.linalg import add_identity, columns, gram, matmul, trace
from ..numerics.precision import rounding
from .features import link_gains

START_KINDS = 7
"""The starts after the first take their parameters from this many rows of a table, in turn."""


def initial_start_table() -> Tensor:
    """The untrained table [START_KINDS, 4] of the starts.

    A row holds how far APs and how far links are backed off, in nepers, and two codes that become
    conditions of the layers.
    """
    angles = torch.arange(START_KINDS, dtype=torch.float32, device="cpu")
    angles = angles * (2 * torch.pi / START_KINDS)
    of_aps = torch.linspace(1, 4, START_KINDS, dtype=torch.float32, device="cpu")
    depths = of_aps, 1 + 0.5 * (3 * angles).cos()
    return torch.stack([*depths, angles.cos(), angles.sin()], 1)


INITIAL_STARTS = tuple(map(tuple, initial_start_table().tolist()))


def start_rows(table: Tensor, numbers: Tensor) -> Tensor:
    """The rows [B, 4] of the starts with these `numbers`. Start 0 is plain, with a row of zeros."""
    return taken(table, (numbers - 1) % START_KINDS) * (numbers > 0)[:, None]


class Shaping(NamedTuple):
    """How the start weights each AP's and each UE's strongest eigenmodes above the others.

    With g = α times a mode's gain, and ḡ = Σ g² / Σ g over an AP's or a UE's modes,

        w = sigmoid(offset + in_ap · ln(g / ḡ_i) + in_ue · ln(g / ḡ_k))
        A_k = a_k (1 + ḡ_k)^tilt (everywhere · I + on_modes · Σ w u uᴴ),     ‖z‖ ∝ w^contrast

    Here u is a mode's receive direction, and a_k is the UE's nulling weight. With `NEUTRAL`, all
    modes count alike.
    """

    offset: Tensor
    in_ap: Tensor
    in_ue: Tensor
    tilt: Tensor
    everywhere: Tensor
    on_modes: Tensor
    contrast: Tensor
    ridge_share: Tensor

    @classmethod
    def of(cls, learned: Tensor) -> "Shaping":
        """Bound seven parameters that begin at zero. They count fivefold, so as to learn faster."""
        offset, in_ap, in_ue, tilt, everywhere, contrast, ridge = 5 * learned.tanh()
        shares = (everywhere - 3).exp(), torch.ones_like(offset), 0.4 * (contrast / 2).exp()
        return cls(offset - 1, in_ap + 2, in_ue + 1, tilt / 8, *shares, RIDGE_SHARE * ridge.exp())


NEUTRAL = (0.0, 0.0, 0.0, 0.0, 1.0, 0.0, 0.0, RIDGE_SHARE)


def plain_start(network: Network, loading: Tensor | float, shaping: Shaping | None) -> Tensor:
    """Regularised zero-forcing with every stream on."""
    if shaping is None:
        return regularised_zf(network, eigenbeams(network), loading)
    links, ratio_floor = network.links, rounding(network.weights).ratio_floor
    modes, matched = eigenmodes(network)
    gains = links.samples.over_draws(stream_powers(matched)) * network.weights[..., None, None]
    moments = torch.stack([gains.square().sum(3), gains.sum(3)], -1)
    of_ap, of_ue = (
        (squares / (sums + ratio_floor))[..., None] + ratio_floor
        for squares, sums in (
            links.of_group(links.sum_by_group(moments)).unbind(-1),
            moments.sum(2, keepdim=True).unbind(-1),
        )
    )
    logs = (gains + ratio_floor).log()
    logit = shaping.in_ap * (logs - of_ap.log()) + shaping.in_ue * (logs - of_ue.log())
    preference = (logit + shaping.offset).sigmoid() + LEAST_PREFERENCE
    nulling_weight = nulling_weights(network) * (1 + of_ue[..., 0, 0]) ** shaping.tilt
    on_modes = shaping.on_modes * gram(columns(modes * preference.sqrt()[..., None, :]))
    penalties = add_identity(on_modes, shaping.everywhere) * nulling_weight[..., None, None]
    traces = nulling_weight * (trace(on_modes) + shaping.everywhere * network.ue_antennas)
    penalised = matmul(penalties[:, None], network.channels)
    directions = unit_columns(matched, links.samples)
    beams = steered(network, directions, penalised, traces, loading, shaping.ridge_share)
    amplitudes = (preference**shaping.contrast)[..., None, :]
    return full_power(links, unit_columns(beams, links.samples) * amplitudes)


def varied(network: Network, beams: Tensor, numbers: Tensor, rows: Tensor) -> Tensor:
    """Back off each link and each AP of the plain `beams`, for the starts of those `numbers` [B].

    `rows` are theirs from `start_rows`. A fast sine of ln(gain) stands in for a random draw, so
    that the back-off follows an AP or a link when they are relabelled.
    """
    links, gains = network.links, link_gains(network)
    frequencies = FREQUENCY + numbers.to(gains) * 2**0.5

    def amplitudes(gain: Tensor, depth: Tensor) -> Tensor:
        each = (-1, *[1] * (gain.ndim - 1))
        level = (gain + rounding(gains).ratio_floor).log()
        phase = frequencies.view(each) * level + numbers.view(each)
        return (-depth.abs().view(each) * (1 + phase.sin()) / 2).exp()

    shaped = full_power(links, masked(beams, amplitudes(gains, rows[:, 1])))
    return masked(shaped, links.of_group(amplitudes(links.sum_by_group(gains), rows[:, 0])))


def reactivated(network: Network, beams: Tensor, start: Tensor) -> Tensor:
    """Replace the streams that are off or have faded by a weaker copy of those in `start`."""
    off = (network.samples.over_draws(stream_powers(beams)) < OFF)[..., None, :]
    return fit_budget(network.links, torch.where(off, REACTIVATION_AMPLITUDE * start, beams))


def untied(network: Network, beams: Tensor) -> Tensor:
    """Make the streams of tied UEs differ, since no step could tell such UEs apart.

    The n-th UE of one weighted gain has its modes alternately divided and multiplied by n^1.5.
    """
    gains = network.samples.mean(link_gains(network).sum(2) * network.weights).detach()
    is_tied = (gains[:, :, None] - gains[:, None]).abs() < EQUAL_GAINS * gains[:, None]
    places = is_tied.tril().sum(2).clamp(min=1).to(gains)
    exponents = 3 * (torch.arange(beams.shape[-1], device=beams.device) % 2) - 1.5
    return full_power(network.links, beams * places[..., None, None, None] ** exponents.to(gains))
