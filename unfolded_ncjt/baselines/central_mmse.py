"""Centralised MMSE precoding over each UE's cluster, with the cell-free book's power allocation."""

from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from ..iteration.quadratic import Quadratic
from ..iteration.starts import eigenbeams, unit_columns
from ..iteration.streams import live_streams
from ..network.budgets import scaled
from ..network.links import masked
from ..network.network import Network
from ..network.priced_beams import without_prices
from ..numerics.linalg import energy, safe_rsqrt, safe_sqrt
from ..numerics.precision import DOUBLE
from ..problem.footprint import START, Counts
from ..problem.problem import Problem
from ..problem.reduction import by_ap, with_shared_budgets
from ..solvers.method import NetworkOptions
from ..solvers.set_up import sent_directions
from .local_mmse import Regularised, mean_gains


@dataclass(frozen=True, kw_only=True)
class CentralMmse(Regularised):
    """Equations (6.16) and (7.43) of Demir, Björnson and Sanguinetti, for each transmitter.

        v_k ∝ (Σ_l (p / σ_l²) (H_lᴴ H_l / N_l + diag(e_l)) + I)⁻¹ (an eigenbeam of UE k)
        ω_k = max_i ‖v_ik‖²,      q_k = (ω_k Σ_{i serves k} β_ik)^(−1/2),      with ‖v_k‖ = 1
        power of UE k = q_k / max_{i serves k} (Σ_{l served by i} q_l ω_l / P_i)

    The streams of a link share its power equally. Under hardening, a norm is a mean over the draws.
    """

    has_native_path: ClassVar[bool] = False
    holds: ClassVar[tuple[Counts, ...]] = (START,)

    def precoders(self, problem: Problem, given: NetworkOptions) -> Tensor:
        of_aps, reduction = by_ap(problem, torch.complex128, None, reduced=True)
        network, reduction = with_shared_budgets(problem, of_aps, reduction)
        assert network.budgets is not None
        budgets, rule = network.budgets, self.stream_rule(given)
        transmitters, links = budgets.transmitters, network.links
        # The identity in the formula is a price of P_i / p on each AP's normalised power.
        if self.uplink_power is None:
            sent = sent_directions(problem, network, rule, given.streams, eigenbeams(network))
            prices = _sum_at_aps(network, _streams(network, sent)).clamp(min=1)
            shares = torch.ones_like(network.weights)
        else:
            prices = problem.max_power.clamp(min=DOUBLE.tiny**0.5) / self.uplink_power
            shares = 1 / network.stream_limit.double()
        budgets = budgets._replace(prices=prices[..., None].expand_as(budgets.prices))
        network = network.with_budgets(budgets)
        directions = sent_directions(problem, network, rule, given.streams, eigenbeams(network))
        penalised = network.channels * shares[:, None, :, None, None]
        quadratic = Quadratic.of_penalised(network, penalised, shares * network.stream_limit)
        ridge = (DOUBLE.least_multiplier[0] * quadratic.signal_trace().detach()).clamp(min=1)
        beams = without_prices(network, masked(quadratic.steered(ridge, directions), links.used))
        in_watts = safe_sqrt(problem.max_power)[..., None].expand_as(budgets.prices)
        beams = unit_columns(scaled(transmitters, beams, in_watts), network.samples)
        beams = masked(beams, safe_rsqrt(_streams(network, beams)))
        beams = masked(beams, safe_sqrt(_link_powers(problem, network, beams)))
        return reduction.lift(scaled(transmitters, beams, safe_rsqrt(in_watts.square())))


def _streams(network: Network, beams: Tensor) -> Tensor:
    """The number [B, K, L] of each link's streams."""
    return network.samples.any_over_stream(live_streams(beams)).sum(3).double()


def _link_powers(problem: Problem, network: Network, beams: Tensor) -> Tensor:
    """The power [B, K, L] in watts of each link, for `beams` of unit norm."""
    assert network.budgets is not None
    transmitters, links = network.budgets.transmitters, network.links
    places = transmitters.members.shape[2]
    largest = network.samples.over_draws(energy(beams.unflatten(3, (places, -1)), (4, 5))).amax(3)
    gains = transmitters.pack(mean_gains(problem)[..., None, None]).sum((3, 4))
    claims = safe_rsqrt(largest * gains)
    loads = _sum_at_aps(network, claims * largest) * safe_rsqrt(problem.max_power).square()
    heaviest = links.of_transmitter(transmitters.gather(loads[..., None]).amax(2))
    return claims * safe_rsqrt(heaviest).square()


def _sum_at_aps(network: Network, values: Tensor) -> Tensor:
    """Add up the `values` [B, K, L] of the links that each AP takes part in: [B, I]."""
    assert network.budgets is not None
    transmitters = network.budgets.transmitters
    sums = network.links.sum_by_transmitter(values)
    return transmitters.sum_by_ap(sums[..., None].expand_as(transmitters.members))[..., 0]
