"""The WMMSE iteration, from beams to beams."""

from enum import IntEnum
from typing import NamedTuple

import torch
from torch import Tensor

from ..network.network import Network
from ..network.objectives import Objective
from ..network.repricing import repriced, with_prices
from ..numerics.linalg import inner, trace
from .multipliers import (
    FULL_ABOVE_UPDATE,
    constrained_beams,
    estimated_multiplier,
    kkt_multiplier,
    least_multiplier,
)
from .quadratic import Quadratic
from .reception import Reception, propagate, receive, reception_of
from .streams import select_streams
from .updates import (
    Receivers,
    fit_budget,
    linear_term,
    long_stride,
    mmse_receivers,
    stream_powers,
    with_marginal_weights,
)

SCREENING_STRIDE = 0.99
FULL_POWER_STRIDE = 0.999
SCREENING_MOMENTUM = 0.8
FILLS_ABOVE = 0.5
"""A group that gains by more power goes to its whole budget, if it has used this share of it."""
LEAST_FILLED = 1e-3
"""An update below this share of the budget is only scaled up by its inverse."""
BALANCING_PASSES = 5


class UpdateRule(IntEnum):
    """Which form of the iteration a solver runs. They are numbered as in step.hpp."""

    PLAIN = 0
    """The paper's exact iteration."""
    ACCELERATED = 1
    """The exact iteration with safeguarded long strides and momentum."""
    SELECTING = 2
    """A plain iteration, after which each UE keeps its N_k best streams."""
    ALIGNING = 3
    """The same, with each link's streams aligned before they are selected."""
    SCREENING = 4
    """A cheap iteration without a safeguard, by which the search compares its candidates."""
    FULL_POWER_SCREENING = 5
    """Screening in which an AP that comes near its budget fills it, as high SNRs need."""

    def is_guarded(self, network: Network) -> bool:
        """Whether a step may be refused. A plain one may be too, where it is not exact."""
        inexact = network.objective is not Objective.SUM or not network.has_own_budgets
        return self is UpdateRule.ACCELERATED or (self is UpdateRule.PLAIN and inexact)


class BeamProblem(NamedTuple):
    """Each transmitter's quadratic programme, min tr ZᴴQZ − 2 Re tr ZᴴB, for fixed receivers.

    Attributes:
        quadratic: Q.
        linear: B [B, K, L, R, N].
        least: [B, T], the least multiplier that keeps Q + λI invertible.
    """

    quadratic: Quadratic
    linear: Tensor
    least: Tensor

    @classmethod
    def of(cls, network: Network, prices: Tensor, targets: Tensor) -> "BeamProblem":
        """Form it from the prices A_k [B, K, N, N] and the targets α_k U_k W_k [B, K, N, L·N]."""
        quadratic = Quadratic.of(network, prices)
        linear = linear_term(network.served, targets)
        return cls(quadratic, linear, least_multiplier(quadratic, prices))

    def ridge(self, multiplier: Tensor) -> Tensor:
        """The λ [B, T] of each transmitter, from the `multiplier` of each group."""
        return self.quadratic.network.links.to_transmitters(multiplier).maximum(self.least)

    def solve(
        self, beams: Tensor, guess: Tensor | None = None, may_wait: bool = True
    ) -> tuple[Tensor, Tensor]:
        """The minimiser within each AP's own budget, and its multiplier.

        The search starts from `guess`, or else from the KKT estimate at the old `beams`.
        """
        if guess is None:
            with torch.no_grad():
                guess = kkt_multiplier(beams, self.quadratic, self.linear)
        links = self.quadratic.network.links
        return constrained_beams(
            links, self.quadratic.dense(), self.linear, guess, self.least, may_wait
        )


def beam_problem(network: Network, reception: Reception) -> tuple[BeamProblem, Receivers]:
    """Update the receivers, and state the problem that they leave for the beams."""
    receivers = mmse_receivers(reception, network.weights)
    return BeamProblem.of(network, receivers.penalties, receivers.targets), receivers


def exact_iteration(
    network: Network,
    beams: Tensor,
    reception: Reception,
    guess: Tensor | None = None,
    select: bool = False,
    align: bool = False,
) -> tuple[Tensor, Tensor]:
    """Update U, W and the beams; with `select`, also keep each UE's N_k best streams.

    Returns the beams and the multipliers, which are a good `guess` for the next iteration.
    """
    weighted = with_marginal_weights(network, reception)
    problem, receivers = beam_problem(weighted, reception)
    if network.has_own_budgets:
        updated, multiplier = problem.solve(beams, guess)
    else:
        stride = torch.zeros_like(network.weights)
        updated, multiplier = priced_update(weighted, beams, reception, problem, receivers, stride)
    if select:
        updated = select_streams(network, updated, problem.linear, multiplier, align)
    return fit_budget(network.links, updated), multiplier


def priced_update(
    network: Network,
    beams: Tensor,
    reception: Reception,
    problem: BeamProblem,
    receivers: Receivers,
    stride: Tensor,
) -> tuple[Tensor, Tensor]:
    """The update under budgets that transmitters or samples share, and the λ [B, T] that it used.

    A search for λ would factor all of them several times, so λ is the KKT
    estimate, and a group that wants its whole budget is scaled to it afterwards. With one group,
    that λ is Σ_k tr A_k, and the step is exact for the priced budget.
    """
    links = network.links
    estimate = kkt_multiplier(beams, problem.quadratic, problem.linear)
    ridge = problem.ridge(estimate)
    updated = long_stride(network, problem.quadratic, ridge, reception, receivers, stride)
    spent = links.mean_by_group(stream_powers(beams).sum(3))
    fills = (estimate > 0) & (spent > FILLS_ABOVE)
    full_above = torch.where(fills, LEAST_FILLED, 1.0).to(spent)[..., None]
    return fit_budget(links, updated, full_above), ridge


def balancing_update(network: Network, beams: Tensor) -> Tensor:
    """A `priced_update` with a full stride, so that its beams follow the prices at once."""
    reception = receive(network, beams)
    weighted = with_marginal_weights(network, reception)
    stride = torch.full_like(network.weights, FULL_POWER_STRIDE)
    return priced_update(weighted, beams, reception, *beam_problem(weighted, reception), stride)[0]


def priced_for(network: Network, beams: Tensor) -> tuple[Network, Tensor]:
    """Find the prices that suit a user's `beams`, which come without. Returns both, priced.

    At those prices, an update of the beams would about meet the true budgets.
    """
    for _ in range(0 if network.budgets is None else BALANCING_PASSES):
        network, _, _ = repriced(network, balancing_update(network, with_prices(network, beams)))
    return network, with_prices(network, beams)


def group_benefits(network: Network, reception: Reception, receivers: Receivers) -> Tensor:
    """The benefit of each group's streams [B, G], which is the sum of α sᴴC⁻¹s over them.

    A stream's benefit is the slope of its own UE's weighted rate in ln(power).
    """
    shares = inner(reception.desired, receivers.filters, 2).clamp(0, 1) * network.weights[..., None]
    return network.links.mean_by_group(shares.unflatten(2, (network.links.per_ue, -1)).sum(3))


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


@torch.no_grad()
def benefit_and_cost(network: Network, beams: Tensor) -> BenefitAndCost:
    """Measure the `beams`."""
    signals, mean = (
        propagate(network.channels, network.links, beams, network.error),
        network.samples.mean,
    )
    reception = reception_of(signals)
    weighted = with_marginal_weights(network, reception)
    problem, receivers = beam_problem(weighted, reception)
    benefit = group_benefits(weighted, reception, receivers).sum(1)
    kkt_estimate = kkt_multiplier(beams, problem.quadratic, problem.linear).sum(1)
    leakage = 0 * network.weights if signals.error_leakage is None else signals.error_leakage.sum(2)
    error_cost = mean((trace(receivers.penalties) * leakage).sum(1))
    return BenefitAndCost(
        benefit, benefit - kkt_estimate, error_cost, reception.rates(), mean(leakage)
    )


def screening_iteration(
    network: Network, beams: Tensor, reception: Reception, previous: Tensor | None, full_power: bool
) -> tuple[Tensor, Tensor]:
    """The update of an untrained layer: a long stride with an estimated multiplier, and momentum.

    It can lower the WSR, but needs no search for λ and gets far in few steps. Returns the beams,
    and the update without momentum, which is the next call's `previous`.
    """
    problem, receivers = beam_problem(network, reception)
    kkt_estimate = kkt_multiplier(beams, problem.quadratic, problem.linear)
    benefit = group_benefits(network, reception, receivers)
    estimate = estimated_multiplier(network.links, benefit, kkt_estimate, receivers.penalties)
    stride = torch.full_like(network.weights, FULL_POWER_STRIDE if full_power else SCREENING_STRIDE)
    updated = long_stride(
        network, problem.quadratic, problem.ridge(estimate), reception, receivers, stride
    )
    updated = fit_budget(network.links, updated, FULL_ABOVE_UPDATE if full_power else 1.0)
    if previous is None:
        return updated, updated
    return fit_budget(network.links, updated + SCREENING_MOMENTUM * (updated - previous)), updated
