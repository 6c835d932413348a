"""The exact WMMSE iteration, from a state to a state."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from .links import Links
from .multiplier import constrained_beams, kkt_multiplier, least_multiplier
from .network import Network, normalise
from .precision import dtype_of
from .problem import Problem
from .rates import checked_precoders, require_problem
from .reception import Reception, listen
from .streams import select_streams
from .updates import (
    Receivers,
    fit_budget,
    linear_term,
    mmse_receivers,
    quadratic_term,
)


class BeamProblem(NamedTuple):
    """Each AP's quadratic programme, min tr ZᴴQZ − 2 Re tr ZᴴB, for fixed receivers."""

    links: Links
    quadratic: Tensor
    linear: Tensor
    least: Tensor

    @classmethod
    def of(cls, network: Network, prices: Tensor, targets: Tensor) -> "BeamProblem":
        """From A_k [B, K, N, N] and α_k U_k W_k [B, K, N, L·N]."""
        quadratic = quadratic_term(network.channels, prices)
        linear = linear_term(network.served, targets)
        return cls(network.links, quadratic, linear, least_multiplier(quadratic, prices))

    def solve(self, beams: Tensor, guess: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """The minimiser within the budget, and its multiplier.

        The search starts from `guess`, or else from the KKT estimate at the old `beams`.
        """
        if guess is None:
            with torch.no_grad():
                guess = kkt_multiplier(self.links, beams, self.quadratic, self.linear)
        return constrained_beams(
            self.links, self.quadratic, self.linear, guess.detach(), self.least
        )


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
    problem, _ = beam_problem(network, reception)
    updated, multiplier = problem.solve(beams, guess)
    if select:
        updated = select_streams(network, updated, problem.linear, multiplier, align)
    return fit_budget(network.links, updated), multiplier


def iterate(
    problem: Problem, precoders: Any, select: bool = False, precision: str = "double"
) -> Tensor:
    """One exact WMMSE iteration as a differentiable layer, [B, I, K, M, N] → the same.

        P_ik ← (Σ_l H_ilᴴ A_l H_il + λ_i I)⁻¹ H_ikᴴ (α_k U_k W_k)_i

    Zero columns stay zero, and links that do not serve are set to zero. With `select`, the linear
    stream allocation follows. Gradients reach the precoders, channels, noise, power and weights.
    `precision` is that of the arithmetic, "double" or "single".
    """
    require_problem(problem)
    given = checked_precoders("precoders", problem, precoders)
    network, reduction = normalise(problem.as_batch(), dtype_of(precision))
    beams = reduction.project(given)
    beams, _ = exact_iteration(network, beams, listen(network, beams), select=select)
    result = reduction.lift(beams).to(problem.channels.dtype)
    return result if problem.batched else result[0]
