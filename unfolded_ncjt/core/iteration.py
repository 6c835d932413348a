"""The WMMSE iteration, from beams to beams."""

from enum import IntEnum
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..support.settings import in_full_precision
from .linalg import add_identity, inner
from .links import Links
from .multiplier import (
    FULL_ABOVE_UPDATE,
    constrained_beams,
    estimated_multiplier,
    kkt_multiplier,
    least_multiplier,
)
from .network import Network, normalise
from .objectives import Objective
from .precision import dtype_of
from .precoders import checked_precoders
from .problem import Problem, require_problem
from .reception import Reception, receive
from .streams import select_streams
from .updates import (
    Receivers,
    fit_budget,
    linear_term,
    long_stride,
    mmse_receivers,
    quadratic_term,
    with_marginal_weights,
)

SCREENING_STRIDE = 0.99
FULL_POWER_STRIDE = 0.999
SCREENING_MOMENTUM = 0.8


class UpdateRule(IntEnum):
    """Which form of the iteration a solver runs. They are numbered as in classic.hpp."""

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

    def is_guarded(self, objective: Objective) -> bool:
        """Whether a step may be refused. Under a fair objective, a plain one may be too."""
        fair = objective is not Objective.SUM
        return self is UpdateRule.ACCELERATED or (self is UpdateRule.PLAIN and fair)


class BeamProblem(NamedTuple):
    """Each AP's quadratic programme, min tr ZᴴQZ − 2 Re tr ZᴴB, for fixed receivers.

    Attributes:
        links: the links that carry beams.
        quadratic: Q [B, I, R, R].
        linear: B [B, K, L, R, N].
        least: [B, I], the least multiplier that keeps Q + λI invertible.
    """

    links: Links
    quadratic: Tensor
    linear: Tensor
    least: Tensor

    @classmethod
    def of(cls, network: Network, prices: Tensor, targets: Tensor) -> "BeamProblem":
        """Form it from the prices A_k [B, K, N, N] and the targets α_k U_k W_k [B, K, N, L·N]."""
        quadratic = quadratic_term(network, prices)
        linear = linear_term(network.served, targets)
        return cls(network.links, quadratic, linear, least_multiplier(quadratic, prices))

    def solve(self, beams: Tensor, guess: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """The minimiser within the budget, and its multiplier.

        The search starts from `guess`, or else from the KKT estimate at the old `beams`.
        """
        if guess is None:
            with torch.no_grad():
                guess = kkt_multiplier(self.links, beams, self.quadratic, self.linear)
        return constrained_beams(self.links, self.quadratic, self.linear, guess, self.least)


def beam_problem(network: Network, reception: Reception) -> tuple[BeamProblem, Receivers]:
    """Update the receivers, and state the problem that they leave for the beams."""
    receivers = mmse_receivers(reception, network.weights)
    return BeamProblem.of(network, receivers.prices, receivers.targets), receivers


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
    problem, _ = beam_problem(with_marginal_weights(network, reception), reception)
    updated, multiplier = problem.solve(beams, guess)
    if select:
        updated = select_streams(network, updated, problem.linear, multiplier, align)
    return fit_budget(network.links, updated), multiplier


def ap_benefits(network: Network, reception: Reception, receivers: Receivers) -> Tensor:
    """The benefit of each AP's streams [B, I], which is the sum of α sᴴC⁻¹s over them.

    A stream's benefit is the slope of its own UE's weighted rate in ln(power).
    """
    shares = inner(reception.desired, receivers.filters, 2).clamp(0, 1) * network.weights[..., None]
    return network.links.sum_by_group(shares.unflatten(2, (network.links.per_ue, -1)).sum(3))


@torch.no_grad()
def benefit_and_cost(network: Network, beams: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The benefit [B] and the interference cost [B] of all streams, and the rates [B, K].

    The cost is the benefit less the KKT estimates of the multipliers.
    """
    reception = receive(network, beams)
    weighted = with_marginal_weights(network, reception)
    problem, receivers = beam_problem(weighted, reception)
    benefit = ap_benefits(weighted, reception, receivers).sum(1)
    kkt_estimate = kkt_multiplier(network.links, beams, problem.quadratic, problem.linear).sum(1)
    return benefit, benefit - kkt_estimate, reception.rates()


def screening_iteration(
    network: Network, beams: Tensor, reception: Reception, previous: Tensor | None, full_power: bool
) -> tuple[Tensor, Tensor]:
    """The update of an untrained layer: a long stride with an estimated multiplier, and momentum.

    It can lower the WSR, but needs no search for λ and gets far in few steps. Returns the beams,
    and the update without momentum, which is the next call's `previous`.
    """
    problem, receivers = beam_problem(network, reception)
    kkt_estimate = kkt_multiplier(network.links, beams, problem.quadratic, problem.linear)
    benefit = ap_benefits(network, reception, receivers)
    multiplier = estimated_multiplier(benefit, kkt_estimate, receivers.prices).maximum(
        problem.least
    )
    shifted = add_identity(problem.quadratic, multiplier)
    stride = torch.full_like(network.weights, FULL_POWER_STRIDE if full_power else SCREENING_STRIDE)
    updated = long_stride(network, shifted, reception, receivers, stride)
    updated = fit_budget(network.links, updated, FULL_ABOVE_UPDATE if full_power else 1.0)
    if previous is None:
        return updated, updated
    return fit_budget(network.links, updated + SCREENING_MOMENTUM * (updated - previous)), updated


@in_full_precision
def iterate(
    problem: Problem, precoders: Any, select: bool = False, precision: str = "double"
) -> Tensor:
    r"""Run one exact WMMSE iteration, as a differentiable layer.

    The MMSE receivers :math:`U_k` and their weights :math:`W_k` are updated first, and then

    .. math::
        P_{ik} \leftarrow \Big(\sum_l H_{il}^H A_l H_{il} + \lambda_i I\Big)^{-1}
        H_{ik}^H (\alpha_k U_k W_k)_i, \qquad A_l = \alpha_l U_l W_l U_l^H,

    where :math:`\lambda_i` is the least multiplier that keeps AP i within its budget. Gradients
    reach the precoders and every real or complex field of the problem.

    Args:
        problem: the networks.
        precoders: [B, I, K, M, N]. Zero columns stay zero, and links that do not serve are cleared.
        select: whether each UE then keeps only its N_k best streams, by the paper's linear stream
            allocation.
        precision: that of the arithmetic, "double" or "single".

    Returns:
        The new precoders [B, I, K, M, N].
    """
    require_problem(problem)
    given = checked_precoders("precoders", problem, precoders)
    network, reduction = normalise(problem.as_batch(), dtype_of(precision))
    beams = reduction.project(given)
    beams, _ = exact_iteration(network, beams, receive(network, beams), select=select)
    result = reduction.lift(beams).to(problem.channels.dtype)
    return result if problem.batched else result[0]
