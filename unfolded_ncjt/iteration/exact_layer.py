"""One exact iteration on a user's precoders, as a differentiable layer."""

from functools import partial
from typing import Any

import torch
from torch import Tensor

from ..network.budgets import scaled
from ..network.network import Network
from ..network.priced_beams import feasible
from ..numerics.precision import dtype_of, rounding
from ..problem.precoders import checked_precoders
from ..problem.problem import Problem, require_problem
from ..problem.reduction import normalise, with_shared_budgets
from ..problem.rows import on_rows
from ..support.settings import in_full_precision
from .multipliers import least_multiplier
from .policies import Exact
from .shared_multipliers import exact_prices
from .stages import with_programme
from .state import State, after
from .step import step
from .streams import live_streams, select_streams


@in_full_precision
def iterate(
    problem: Problem, precoders: Any, select: bool = False, precision: str = "double"
) -> Tensor:
    r"""Run one exact WMMSE iteration, as a differentiable layer.

    The MMSE receivers :math:`U_k` and their weights :math:`W_k` are updated first, and then

    .. math::
        P_{ik} \leftarrow \Big(\sum_l H_{il}^H A_l H_{il} + \lambda_i I\Big)^{-1}
        H_{ik}^H (\alpha_k U_k W_k)_i, \qquad A_l = \alpha_l U_l W_l U_l^H,

    where :math:`\lambda_i` is the least multiplier that keeps AP i within its budget. The APs of a
    coherent group are updated together, and each antenna limit has a multiplier too. Where the
    problem has samples, both sides are means over a subband. Gradients
    reach the precoders and every real or complex field of the problem.

    Args:
        problem: the networks.
        precoders: [B, I, K, M, N], or [B, S, I, K, M, N] for S subbands. Streams that are off stay
            off, and links that do not serve are cleared.
        select: whether each UE then keeps only its N_k best streams, by the paper's linear stream
            allocation.
        precision: that of the arithmetic, "double" or "single".

    Returns:
        The new precoders, in the same shape.
    """
    require_problem(problem)
    given = checked_precoders("precoders", problem, precoders)
    compute = partial(_iterate, select=select, dtype=dtype_of(precision))
    return on_rows(problem, compute, given)


def _iterate(problem: Problem, precoders: Tensor, select: bool, dtype: torch.dtype) -> Tensor:
    network, reduction = normalise(problem, dtype)
    if network.budgets is None and not network.has_own_budgets:
        network, reduction = with_shared_budgets(problem, network, reduction)
    policy = Exact(select)
    if (budgets := network.budgets) is not None:
        network, policy = network.at(torch.ones_like(budgets.prices)), InteriorPoint(select)
    state = step(network, State.at(network, reduction.project(precoders)), policy)
    return reduction.lift(state.beams).to(problem.channels.dtype)


class InteriorPoint(Exact):
    """The exact step under shared budgets, whose prices all stay 1. Its memory is Λ [B, I, R]."""

    price_step = 0.0

    def multipliers(self, network: Network, state: State) -> State:
        state, mean = with_programme(network, state), network.samples.over_subband
        quadratic, budgets = after("multipliers", state.quadratic), network.budgets
        assert budgets is not None
        matrix = quadratic.dense(mean(least_multiplier(quadratic)))
        minimiser, multipliers = exact_prices(budgets, matrix, state.B)
        return state._replace(minimiser=minimiser, memory=(multipliers,)).sized(full_above=None)

    def select(self, network: Network, state: State) -> State:
        assert network.budgets is not None
        transmitters, multipliers = network.budgets.transmitters, state.memory[0].detach()
        # With √Λ z for z, a stream's score is that of an AP whose multiplier is 1.
        roots = multipliers.clamp(min=rounding(multipliers).ratio_floor).sqrt()
        priced = scaled(transmitters, state.beams.detach(), roots)
        linear = scaled(transmitters, state.linear_term().detach(), 1 / roots)
        kept = live_streams(
            select_streams(network, priced, linear, roots.new_ones(network.shape[:2]))
        )
        return state.with_beams(state.beams * kept[..., None, :])

    def accept(self, network: Network, before: State, state: State) -> State:
        return State(feasible(network, state.beams))
