"""The features that a layer computes from the current beams, as the input of its controller.

Each feature is a ratio on a log scale, in the normalised network, so none depends on units, on
the order of APs and UEs, or on the size of the network.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..iteration.layer_constants import WIDER
from ..iteration.multipliers import estimated_multiplier
from ..iteration.receivers import filters_of
from ..iteration.reception import Reception, Signals
from ..iteration.stages import reception_at
from ..iteration.state import State
from ..network.links import Links
from ..network.network import Network
from ..network.objectives import initial_ue_multipliers, rate_deficits
from ..network.powers import stream_powers
from ..numerics.linalg import energy, inner, matmul, trace
from ..numerics.precision import rounding
from ..support.tracing import constant

SCALES = {
    "power": (1e-6, 1, 3),
    "snr": (1e-6, 1, 0),
    "share": (1e-6, 1, 1),
    "mse": (1e-6, 1, 1),
    "cost over benefit": (1e-2, 2, 0),
    "interference cost over benefit": (1e-3, 1, 0),
    "noise over share": (1e-6, 1, 0),
    "benefit within its AP": (1e-6, 1, 2),
    "link gain": (1e-6, 1, -4),
    "UE's interference": (1e-6, 1, -2),
    "UE's weight": (1e-2, 2, 0),
    "UE's rate": (1e-3, 1, 0),
    "UE's share": (1e-2, 2, 0),
    "AP's multiplier over benefit": (1e-6, 1, 1),
    "AP's power": (1e-4, 1, 0),
    "AP's benefit": (1e-4, 1, 0),
}
"""A ratio x becomes (slope · ln(x + floor) + offset) / 3. Each entry is (floor, slope, offset)."""
GRAPH_SCALES = {
    "faint power": (1e-6, 0.5, -2),
    "high SINR": (1e-2, 0.5, 1),
    "strong link gain": (1e-6, 0.5, 1),
    "strong interference": (1e-3, 0.5, 2),
    "link gain in use": (1e-6, 1, 2),
    "last move": (1e-5, 0.5, 2),
    "link's error": (1e-3, 1, 6.9),
    "UE's noise through errors": (1, 1, 0),
    "UE's lead": (1e-2, 6, 0),
    "UE's multiplier": (1e-3, 1, 0),
}
"""The further features of a graph controller. The first four reach `WIDER` times further."""
FEATURES = len(SCALES)
CONDITIONS = 4
"""The number of a layer's conditions, which follow the ratios among the features."""
GRAPH_FEATURES = FEATURES + len(GRAPH_SCALES) + CONDITIONS
Ratios = dict[str, Tensor]
"""The ratio of each feature, in the order of the scales. Each broadcasts to [B, K, L, N]."""
Scales = tuple[tuple[float, float, float], ...]
_SCALES = tuple((SCALES | GRAPH_SCALES).values())


class Observation(NamedTuple):
    """What a layer has measured of each stream, which a controller receives as `seen`.

    Streams are laid out as [B, K, L, N]: networks, UEs, the slots of a UE's serving APs, and the
    candidate streams of each link. L is the most APs that serve a UE, and the slots that a UE does
    not need are padding. Where a problem has samples, each is one of the B rows. Only the two
    attributes and the two methods listed here are public.

    Attributes:
        power: Each stream's power [B, K, L, N], as a part of its AP's budget. It is 0 for padding.
        share: One minus each stream's MSE [B, K, L, N]. It is 0 for padding.
    """

    # The shapes are [B, K, L, N] unless noted.
    power: Tensor  # ‖z‖²
    share: Tensor  # sᴴC⁻¹s
    benefit: Tensor  # α sᴴC⁻¹s, the slope of its UE's weighted rate in ln(power)
    # Σ_{l≠k} zᴴF_lᴴA_lF_l z, the same slope of what other UEs lose, plus the loss through errors
    interference_cost: Tensor
    snr: Tensor  # sᴴN⁻¹s
    noise: Tensor  # ‖u‖², the part of its MSE that is noise
    multiplier: Tensor  # [B, I], the estimate of λ_i
    ap_power: Tensor  # [B, I], the sum of `power` at each AP
    ap_benefit: Tensor  # [B, I], the sum of `benefit` at each AP
    ue_part: Tensor  # its part of the summed `share` of its UE
    ap_part: Tensor  # its part of the power that its AP sends in this sample
    links: Links  # the AP of each slot
    costs_by_ue: Tensor  # [B, K, K·L·N], each UE's part of `interference_cost`
    noise_penalty: Tensor  # [B, K], tr A_k, which is what noise costs a UE
    error_leakage: Tensor | None  # as in `Signals`

    def mean_over_ue(self, values: Tensor) -> Tensor:
        """Average `values` [B, K, L, N, C] over the streams of each UE, weighted by `share`.

        The result is [B, K, 1, 1, C], which broadcasts to `values`.
        """
        return (values * self.ue_part.to(values)[..., None]).sum((2, 3), keepdim=True)

    def mean_over_ap(self, values: Tensor) -> Tensor:
        """Average `values` [B, K, L, N, C] over the streams of each AP, weighted by `power`.

        The result is [B, K, L, 1, C], the mean of each slot's AP, which broadcasts to `values`.
        """
        return self.links.of_group(ap_means(self, values))[:, :, :, None]


def ap_means(observed: Observation, values: Tensor) -> Tensor:
    """Average [B, K, L, N, C] over each AP's streams, by their power: [B, I, C]."""
    return observed.links.sum_by_group((values * observed.ap_part.to(values)[..., None]).sum(3))


def observe(network: Network, beams: Tensor, signals: Signals, reception: Reception) -> Observation:
    """Measure the benefit and the interference cost of every stream.

    At a stationary point benefit = interference cost + λ·power, which gives the estimate of λ.
    Nothing here is subtracted from A, so A = α N⁻¹S Uᴴ will do, without the MSE weights.
    What is measured of a stream is a mean over the samples that it spans.
    """
    links, weights, ratio_floor = network.links, network.weights, rounding(beams).ratio_floor
    over_stream, desired = links.samples.over_stream, reception.desired
    power = links.samples.over_draws(stream_powers(beams))
    whitened, filters = filters_of(reception)
    penalties = weights[..., None, None] * matmul(whitened, filters.mH)
    left, right = (
        torch.stack([desired, desired, filters]),
        torch.stack([filters, whitened, filters]),
    )
    share, snr, noise = inner(left, right, 3).unflatten(3, power.shape[2:]).unbind()
    share, snr, noise = map(over_stream, (share.clamp(0, 1), snr, noise))
    benefit = weights[..., None, None] * share
    costs_by_ue = inner(signals.leaked, matmul(penalties, signals.leaked), 2)
    traces = trace(penalties)
    if signals.error_leakage is not None:
        costs_by_ue = costs_by_ue + signals.error_leakage * traces[..., None]
    costs_by_ue, noise_penalty = over_stream(costs_by_ue), over_stream(traces)
    interference_cost = costs_by_ue.sum(1).view_as(power)
    of_links = torch.stack([benefit, interference_cost, power], 3).sum(4)
    ap_benefit, ap_cost, ap_power = links.mean_by_group(of_links).unbind(2)
    in_sample = ap_power if links.samples.total == 1 else links.sum_by_group(power.sum(3))
    return Observation(
        power=power,
        share=share,
        benefit=benefit,
        interference_cost=interference_cost,
        snr=snr,
        noise=noise,
        multiplier=estimated_multiplier(links, ap_benefit, ap_benefit - ap_cost, traces),
        ap_power=ap_power,
        ap_benefit=ap_benefit,
        ue_part=share * (share.sum((2, 3), keepdim=True) + ratio_floor).reciprocal(),
        ap_part=power * links.of_group((in_sample + ratio_floor).reciprocal())[..., None],
        links=links,
        costs_by_ue=costs_by_ue,
        noise_penalty=noise_penalty,
        error_leakage=signals.error_leakage,
    )


def link_gains(network: Network) -> Tensor:
    """‖F‖² of each link [B, K, L], as a mean over the samples that its streams span."""
    return network.samples.over_stream(energy(network.served, (3, 4)))


def features(network: Network, reception: Reception, observed: Observation) -> Tensor:
    """The input [B, K, L, N, FEATURES] of a controller, each roughly centred and of unit size."""
    return on_log_scale(_ratios(network, reception.sample_rates(), reception, observed), observed)


def graph_features(
    network: Network, state: State, observed: Observation, weights: Tensor
) -> Tensor:
    """The input [B, K, L, N, GRAPH_FEATURES] of a graph controller, which begins with `features`.

    `weights` [B, K] are the objective's own α, whereas `network` holds the marginal weights.
    """
    reception, previous, conditions = reception_at(state), state.previous, state.conditions
    assert conditions is not None
    move = 0 * observed.power if previous is None else stream_powers(state.beams - previous)
    rates, ratio_floor = reception.sample_rates(), rounding(observed.power).ratio_floor
    ratios = _ratios(network, rates, reception, observed)
    gain, interference = ratios["link gain"], ratios["UE's interference"]
    whole_gain = gain * network.ue_antennas[..., None, None]
    received = energy(reception.desired, 2).view_as(observed.power)
    ratios |= {
        "faint power": WIDER * observed.power,
        "high SINR": observed.snr / WIDER,
        "strong link gain": gain / WIDER,
        "strong interference": interference / WIDER,
        "link gain in use": received / (observed.power * whole_gain + ratio_floor),
        "last move": move / (observed.power + ratio_floor),
    }
    ratios |= _error_ratios(network, observed, gain + ratio_floor)
    ratios |= _fairness_ratios(state.ue_multipliers, weights, network.samples.mean(rates))
    logs = on_log_scale(ratios, observed)
    return torch.cat([logs, conditions[:, None, None, None].expand(*logs.shape[:-1], -1)], -1)


def _ratios(network: Network, rates: Tensor, reception: Reception, observed: Observation) -> Ratios:
    ratio_floor = rounding(observed.power).ratio_floor
    antennas = network.ue_antennas.to(observed.power)[..., None, None]
    of_aps = torch.stack(
        [observed.multiplier, observed.ap_power, observed.ap_benefit + ratio_floor], 2
    )
    multiplier, ap_power, ap_benefit = network.links.of_group(of_aps).split(1, 3)
    benefit = observed.benefit + ratio_floor
    cost = observed.interference_cost.addcmul(multiplier, observed.power)
    padding = observed.power.shape[-1] - antennas
    interference = trace(reception.covariances[:, :, 0])[..., None, None] - padding
    return {
        "power": observed.power,
        "snr": observed.snr,
        "share": observed.share,
        "mse": 1 - observed.share,
        "cost over benefit": cost / benefit,
        "interference cost over benefit": observed.interference_cost / benefit,
        "noise over share": observed.noise / (observed.share + ratio_floor),
        "benefit within its AP": observed.benefit / ap_benefit,
        "link gain": link_gains(network)[..., None] / antennas,
        "UE's interference": interference / antennas,
        "UE's weight": network.weights[..., None, None],
        "UE's rate": rates[..., None, None] / antennas,
        "UE's share": observed.share.sum((2, 3), keepdim=True) / antennas,
        "AP's multiplier over benefit": multiplier / ap_benefit,
        "AP's power": ap_power,
        "AP's benefit": ap_benefit,
    }


def _error_ratios(network: Network, observed: Observation, gain: Tensor) -> Ratios:
    """A link's estimation error over its gain, and the power that errors leak to its UE."""
    if (error := network.mean_error()) is None or observed.error_leakage is None:
        return dict.fromkeys(("link's error", "UE's noise through errors"), gain.new_zeros(()))
    error_leakage = network.samples.over_draws(observed.error_leakage.sum(2))
    return {
        "link's error": network.links.pack(error)[..., None] / gain,
        "UE's noise through errors": error_leakage[..., None, None],
    }


def _fairness_ratios(ue_multipliers: Tensor | None, weights: Tensor, rates: Tensor) -> Ratios:
    """R_k / α_k over its geometric mean under m, and m_k over its first value."""
    if ue_multipliers is None:
        return dict.fromkeys(("UE's lead", "UE's multiplier"), rates.new_ones(()))
    lead = (-rate_deficits(ue_multipliers, weights, rates)).clamp(max=2).exp()
    first = initial_ue_multipliers(weights) + rounding(rates).ratio_floor
    return {
        "UE's lead": lead[..., None, None],
        "UE's multiplier": (ue_multipliers / first)[..., None, None],
    }


def on_log_scale(ratios: Ratios, observed: Observation, scales: Scales = _SCALES) -> Tensor:
    """Turn ratios into features. They are stacked first, so that one call serves them all."""
    shape = observed.power.shape
    # torch stacks along the first axis ten times as quickly as along the last.
    stacked = torch.stack([x if x.shape == shape else x.expand(shape) for x in ratios.values()])
    table = constant(scales[: len(ratios)], stacked, stacked.dtype)
    floor, slope, offset = table.T.view(3, -1, 1, 1, 1, 1).unbind()
    # Held within [0, 1e6], a feature is bounded, and so is its slope.
    logs = (stacked.clamp(0, 1e6) + floor).log()
    return torch.addcmul(offset / 3, slope / 3, logs).movedim(0, -1)
