"""What the streams gain, and what their interference costs, to first order in ln(power)."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..network.network import Network
from ..numerics.linalg import inner
from .stages import kkt_estimate, reception_at, update_receivers, with_programme
from .state import State, after


class BenefitAndCost(NamedTuple):
    """What all streams of a network gain and cost together.

    Attributes:
        benefit: [B].
        cost: [B], that of their interference: the benefit less the KKT estimates of the λ.
        error_cost: [B], the part of it that is due to estimation errors.
        rates: [B, K], in nats.
        error_leakage: [B, K], the power that arrives through the errors.
    """

    benefit: Tensor
    cost: Tensor
    error_cost: Tensor
    rates: Tensor
    error_leakage: Tensor


def linearised(network: Network, state: State) -> State:
    """The state with its receivers and its programme, from which slopes can be read."""
    return with_programme(network, update_receivers(network, state))


def group_benefits(network: Network, state: State) -> Tensor:
    """The benefit of each group's streams [B, G], which is the sum of α sᴴC⁻¹s over them.

    A stream's benefit is the slope of its own UE's weighted rate in ln(power).
    """
    filters, _, _, weights, reception, _ = after("receivers", state.receivers)
    shares = inner(reception.desired, filters, 2).clamp(0, 1) * weights[..., None]
    return network.links.mean_by_group(shares.unflatten(2, (network.links.per_ue, -1)).sum(3))


@torch.no_grad()
def benefit_and_cost(network: Network, state: State) -> BenefitAndCost:
    """Measure the beams of a `state`."""
    state, mean = linearised(network, state), network.samples.mean
    benefit, rates = group_benefits(network, state).sum(1), reception_at(state).rates()
    through_errors = after("receivers", state.signals).error_leakage
    leakage = 0 * network.weights if through_errors is None else through_errors.sum(2)
    error_cost = mean((after("multipliers", state.quadratic).traces * leakage).sum(1))
    cost = benefit - kkt_estimate(state).sum(1)
    return BenefitAndCost(benefit, cost, error_cost, rates, mean(leakage))
