"""What a layer reads off the current beams.

Each feature is a ratio on a log scale, in the normalised network, so none depends on units, on
the order of APs and UEs, or on the size of the network.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..core.layer_constants import WIDER
from ..core.linalg import energy, inner, trace
from ..core.links import Links
from ..core.multiplier import estimated_multiplier
from ..core.network import Network
from ..core.objectives import initial_ue_multipliers, rate_deficits
from ..core.precision import rounding
from ..core.reception import Reception, Signals
from ..core.updates import filters_of, stream_powers

SCALES = {
    "power": (1e-6, 1, 3),
    "snr": (1e-6, 1, 0),
    "share": (1e-6, 1, 1),
    "mse": (1e-6, 1, 1),
    "cost over benefit": (1e-2, 2, 0),
    "harm over benefit": (1e-3, 1, 0),
    "noise over share": (1e-6, 1, 0),
    "benefit within its AP": (1e-6, 1, 2),
    "link gain": (1e-6, 1, -4),
    "UE's interference": (1e-6, 1, -2),
    "UE's weight": (1e-2, 2, 0),
    "UE's rate": (1e-3, 1, 0),
    "UE's share": (1e-2, 2, 0),
    "AP's multiplier over earnings": (1e-6, 1, 1),
    "AP's power": (1e-4, 1, 0),
    "AP's earnings": (1e-4, 1, 0),
}
"""A ratio x becomes (gain · ln(x + floor) + offset) / 3, with these floor, gain and offset."""
MORE_SCALES = {
    "faint power": (1e-6, 0.5, -2),
    "high SINR": (1e-2, 0.5, 1),
    "strong link gain": (1e-6, 0.5, 1),
    "strong interference": (1e-3, 0.5, 2),
    "link gain in use": (1e-6, 1, 2),
    "last move": (1e-5, 0.5, 2),
    "link's error": (1e-3, 1, 6.9),
    "UE's noise through errors": (1, 1, 0),
    "UE's lead": (1e-2, 6, 0),
    "UE's emphasis": (1e-3, 1, 0),
}
"""What a graph controller also reads. The first four reach `WIDER` times further than above."""
FEATURES = len(SCALES)
CONDITIONS = 4
"""Whether the objective is max-min, the share of the layers left out, and two for the start."""
GRAPH_FEATURES = FEATURES + len(MORE_SCALES) + CONDITIONS
_SCALES = torch.tensor([*(SCALES | MORE_SCALES).values()], dtype=torch.float64, device="cpu").T


class Observation(NamedTuple):
    """The worth and the cost of each stream, all [B, K, L, N] unless noted.

    L is the most APs that serve a UE. Slots without a stream have zero power and share.

    Attributes:
        power: ‖z‖², as a part of its AP's budget.
        share: sᴴC⁻¹s, one minus the stream's MSE.
        benefit: α sᴴC⁻¹s, the slope of its UE's weighted rate in ln(power).
        interference_cost: Σ_{l≠k} zᴴF_lᴴA_lF_l z, the same slope of what the other UEs lose, and what
            all lose through estimation errors.
        snr: sᴴN⁻¹s.
        noise: ‖u‖², the part of its MSE that is noise.
        multiplier: [B, I], the estimate of λ_i.
        ap_power: [B, I], the sum of `power` at each AP.
        ap_benefit: [B, I], the same of `benefit`.
        ue_part: its part of the summed `share` of its UE.
        ap_part: its part of `ap_power`.
        links: which AP each slot belongs to.
        interference_costs: [B, K, K·L·N], each UE's part of `interference_cost`.
        noise_price: [B, K], tr A_k, which is what noise costs it.
    """

    power: Tensor
    share: Tensor
    benefit: Tensor
    interference_cost: Tensor
    snr: Tensor
    noise: Tensor
    multiplier: Tensor
    ap_power: Tensor
    ap_benefit: Tensor
    ue_part: Tensor
    ap_part: Tensor
    links: Links
    interference_costs: Tensor
    noise_price: Tensor

    def mean_over_ue(self, values: Tensor) -> Tensor:
        """Average [B, K, L, N, C] over each UE's streams, by their share: [B, K, 1, 1, C]."""
        return (values * self.ue_part.to(values)[..., None]).sum((2, 3), keepdim=True)

    def mean_over_ap(self, values: Tensor) -> Tensor:
        """Average [B, K, L, N, C] over the streams of each link's AP, by power: [B, K, L, 1, C]."""
        return self.links.of_ap(ap_means(self, values))[:, :, :, None]


def ap_means(seen: Observation, values: Tensor) -> Tensor:
    """Average [B, K, L, N, C] over each AP's streams, by their power: [B, I, C]."""
    return seen.links.sum_by_ap((values * seen.ap_part.to(values)[..., None]).sum(3))


def observe(network: Network, beams: Tensor, signals: Signals, reception: Reception) -> Observation:
    """Price every stream. At a stationary point benefit = harm + λ·power, which estimates λ.

    Nothing here is subtracted from the prices, so A = α N⁻¹S Uᴴ will do, without the MSE weights.
    """
    links, weights, ratio_floor = network.links, network.weights, rounding(beams).ratio_floor
    power, desired = stream_powers(beams), reception.desired
    whitened, filters = filters_of(reception)
    prices = weights[..., None, None] * (whitened @ filters.mH)
    left, right = (
        torch.stack([desired, desired, filters]),
        torch.stack([filters, whitened, filters]),
    )
    share, snr, noise = inner(left, right, 3).unflatten(3, power.shape[2:]).unbind()
    share = share.clamp(0, 1)
    benefit = weights[..., None, None] * share
    interference_costs, noise_price = (
        inner(signals.leaked, prices @ signals.leaked, 2),
        trace(prices),
    )
    if signals.error_leakage is not None:
        interference_costs = interference_costs + signals.error_leakage * noise_price[..., None]
    interference_cost = interference_costs.sum(1).view_as(power)
    of_links = torch.stack([benefit, interference_cost, power], 3).sum(4)
    ap_benefit, ap_cost, ap_power = links.sum_by_ap(of_links).unbind(2)
    return Observation(
        power=power,
        share=share,
        benefit=benefit,
        interference_cost=interference_cost,
        snr=snr,
        noise=noise,
        multiplier=estimated_multiplier(ap_benefit, ap_benefit - ap_cost, prices),
        ap_power=ap_power,
        ap_benefit=ap_benefit,
        ue_part=share * (share.sum((2, 3), keepdim=True) + ratio_floor).reciprocal(),
        ap_part=power * links.of_ap((ap_power + ratio_floor).reciprocal())[..., None],
        links=links,
        interference_costs=interference_costs,
        noise_price=noise_price,
    )


class Surroundings(NamedTuple):
    """What only a graph controller is told.

    Attributes:
        stated: the networks with α and m as the objective has them.
        move: [B, K, L, N], ‖z − previous‖².
        conditions: [B, CONDITIONS].
    """

    stated: Network
    move: Tensor
    conditions: Tensor


def features(
    network: Network, reception: Reception, seen: Observation, more: Surroundings | None = None
) -> Tensor:
    """The controller's input [B, K, L, N, FEATURES], each roughly centred and of unit size.

    With `more` there are `GRAPH_FEATURES`.
    """
    ratio_floor = rounding(seen.power).ratio_floor
    antennas = network.stream_limit.to(seen.power)[..., None, None]
    of_aps = torch.stack([seen.multiplier, seen.ap_power, seen.ap_benefit + ratio_floor], 2)
    multiplier, ap_power, ap_benefit = network.links.of_ap(of_aps).split(1, 3)
    benefit = seen.benefit + ratio_floor
    padding = seen.power.shape[-1] - antennas
    one = torch.ones_like(ap_power)
    gain, rates = energy(network.served, (3, 4))[..., None], reception.rates()
    interference = trace(reception.covariances[:, :, 0])[..., None, None] - padding
    ratios = [
        (seen.power, one),
        (seen.snr, one),
        (seen.share, one),
        (1 - seen.share, one),
        (seen.interference_cost.addcmul(multiplier, seen.power), benefit),
        (seen.interference_cost, benefit),
        (seen.noise, seen.share + ratio_floor),
        (seen.benefit, ap_benefit),
        (gain, antennas),
        (interference, antennas),
        (network.weights[..., None, None], one),
        (rates[..., None, None], antennas),
        (seen.share.sum((2, 3), keepdim=True), antennas),
        (multiplier, ap_benefit),
        (ap_power, one),
        (ap_benefit, one),
    ]
    if more is not None:
        received = energy(reception.desired, 2).view_as(seen.power)
        ratios += [
            (WIDER * seen.power, one),
            (seen.snr, WIDER * one),
            (gain, WIDER * antennas),
            (interference, WIDER * antennas),
            (received, seen.power * gain + ratio_floor),
            (more.move, seen.power + ratio_floor),
            *_of_errors(network, seen, gain / antennas + ratio_floor),
            *_of_fairness(more.stated, rates),
        ]
    # Stacked, all the features take each step in one call.
    sides = zip(*ratios, strict=True)
    above, below = (torch.stack([x.expand_as(seen.power) for x in side], -1) for side in sides)
    stacked = above / below
    floor, slope, offset = _SCALES.to(stacked, non_blocking=True)[:, : len(ratios)]
    # Held within [0, 1e6], a feature is bounded, and so is its slope.
    logs = torch.addcmul(offset / 3, slope / 3, (stacked.clamp(0, 1e6) + floor).log())
    if more is None:
        return logs
    return torch.cat([logs, more.conditions[:, None, None, None].expand(*logs.shape[:-1], -1)], -1)


def _of_errors(network: Network, seen: Observation, gain: Tensor) -> list[tuple[Tensor, Tensor]]:
    one = gain.new_ones(())
    if network.error is None:
        return [(0 * one, one)] * 2
    error_leakage = (network.error * seen.ap_power[..., None]).sum(1)
    return [
        (network.links.pack(network.error)[..., None], gain),
        (error_leakage[..., None, None], one),
    ]


def _of_fairness(stated: Network, rates: Tensor) -> list[tuple[Tensor, Tensor]]:
    """R_k / α_k over its geometric mean under m, and m_k over its first value."""
    one = rates.new_ones(())
    if stated.ue_multipliers is None:
        return [(one, one)] * 2
    lead = (-rate_deficits(stated.ue_multipliers, stated.weights, rates)).clamp(max=2).exp()
    first = initial_ue_multipliers(stated.weights) + rounding(rates).ratio_floor
    return [
        (lead[..., None, None], one),
        (stated.ue_multipliers[..., None, None], first[..., None, None]),
    ]
