"""The exact WMMSE iteration, from a state to a state."""

from typing import Any, NamedTuple

from torch import Tensor

from .multiplier import constrained_beams, kkt_multiplier, least_multiplier
from .network import Network, normalise
from .problem import Problem
from .rates import checked_precoders, require_problem
from .reception import Reception, per_link, propagate, receive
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

    quadratic: Tensor
    linear: Tensor
    least: Tensor

    @classmethod
    def of(cls, channels: Tensor, prices: Tensor, targets: Tensor) -> "BeamProblem":
        """From A_k [B, K, N, N] and α_k U_k W_k [B, K, N, I·N]."""
        quadratic = quadratic_term(channels, prices)
        linear = linear_term(channels, per_link(targets, channels.shape[1]))
        return cls(quadratic, linear, least_multiplier(quadratic, prices))

    def solve(self, beams: Tensor, guess: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """The minimiser within the budget, and its multiplier.

        The search starts from `guess`, or else from the KKT estimate at the old `beams`.
        """
        if guess is None:
            guess = kkt_multiplier(beams.detach(), self.quadratic.detach(), self.linear.detach())
        return constrained_beams(self.quadratic, self.linear, guess.detach(), self.least)


def beam_problem(
    channels: Tensor, reception: Reception, weights: Tensor
) -> tuple[BeamProblem, Receivers]:
    """Update the receivers, and state the problem that they leave for the beams."""
    receivers = mmse_receivers(reception, weights)
    return BeamProblem.of(channels, receivers.prices, receivers.targets), receivers


def listen(network: Network, beams: Tensor) -> Reception:
    """What the UEs receive when the APs send `beams`."""
    return receive(propagate(network.channels, beams))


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
    problem, _ = beam_problem(network.channels, reception, network.weights)
    updated, multiplier = problem.solve(beams, guess)
    if select:
        updated = select_streams(updated, problem.linear, multiplier, network.stream_limit, align)
    return fit_budget(updated), multiplier


def iterate(problem: Problem, precoders: Any, select: bool = False) -> Tensor:
    """One exact WMMSE iteration as a differentiable layer, [B, I, K, M, N] → the same.

        P_ik ← (Σ_l H_ilᴴ A_l H_il + λ_i I)⁻¹ H_ikᴴ (α_k U_k W_k)_i

    Zero columns stay zero, and links that do not serve are set to zero. With `select`, the linear
    stream allocation follows. Gradients reach the precoders, channels, noise, power and weights.
    """
    require_problem(problem)
    given = checked_precoders("precoders", problem, precoders)
    network, reduction = normalise(problem.as_batch())
    beams = reduction.project(given) * network.serving[..., None, None]
    beams, _ = exact_iteration(network, beams, listen(network, beams), select=select)
    result = reduction.lift(beams).to(problem.channels.dtype)
    return result if problem.batched else result[0]
