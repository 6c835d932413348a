"""What an answer itself says about how much is left to gain."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..iteration.layer_constants import FADED, LARGEST_CUT
from ..iteration.stages import received, reception_at, weights_at
from ..iteration.state import State, after
from ..network.network import Network
from ..numerics.precision import rounding
from .features import Observation, observe


class Evidence(NamedTuple):
    """Four numbers [B] that take no further step to find.

    Attributes:
        interference: what the streams' interference costs, errors apart, over their benefit.
        gap: the `power_gap`, as a share of the objective.
        streams: how many streams the benefit b rests on, (Σ b)² / Σ b².
        faded: how many streams are on, but have a share below `FADED`.
    """

    interference: Tensor
    gap: Tensor
    streams: Tensor
    faded: Tensor


@torch.no_grad()
def evidence_of(network: Network, state: State) -> Tensor:
    """The fields of `Evidence` [B, 4], of which the caller takes the mean over the samples."""
    state = received(network, State.at(state.on(network), state.beams))
    weights, reception = weights_at(network, state), reception_at(state)
    signals = after("receivers", state.signals)
    seen = observe(state.on(network)._replace(weights=weights), state.beams, signals, reception)
    cost = seen.interference_cost.sum((1, 2, 3))
    if seen.error_leakage is not None:
        leakage = network.samples.over_draws(seen.error_leakage.sum(2))
        cost = cost - (leakage * seen.noise_penalty).sum(1)
    benefit, tiny = seen.benefit.sum((1, 2, 3)), rounding(weights).tiny
    evidence = Evidence(
        interference=cost / (seen.ap_benefit.sum(1) + tiny),
        gap=power_gap(seen, weights) / ((weights * reception.rates()).sum(1) + tiny),
        streams=benefit.square() / (seen.benefit.square().sum((1, 2, 3)) + tiny),
        faded=((seen.power > 0) & (seen.share < FADED)).sum((1, 2, 3)).to(weights),
    )
    return torch.stack(evidence, 1).double()


def power_gap(seen: Observation, weights: Tensor) -> Tensor:
    """The WSR [B] that other powers could add, if each stream's interference cost stayed linear.

    It is the duality gap of water-filling at the present λ. A stream of benefit α s pays ρ α s for
    its power p, so at t times that power it gains α (ln(1 + y) − ρ y), with y = s (t − 1). The best
    y is 1 / ρ − 1, within 0 ≤ t ≤ 1 / p. Power that is left unused adds its worth at λ.
    """
    links, floor = seen.links, rounding(weights).ratio_floor
    costs = links.mean_by_group(seen.interference_cost.sum(3))
    multiplier = (seen.ap_benefit - costs).clamp(min=0) / (seen.ap_power + floor)
    paid = seen.interference_cost + links.of_group(multiplier)[..., None] * seen.power
    ratio = (paid + floor) / (seen.benefit + floor)
    most = seen.share * (1 / (seen.power + floor) - 1).clamp(min=0)
    change = (1 / ratio - 1).clamp(-LARGEST_CUT * seen.share, most)
    gains = (weights[..., None, None] * (change.log1p() - ratio * change)).sum((1, 2, 3))
    return links.samples.mean(gains) + (multiplier * (1 - seen.ap_power).clamp(min=0)).sum(1)
