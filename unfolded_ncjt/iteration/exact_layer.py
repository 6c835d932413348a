"""One exact iteration on a user's precoders, as a differentiable layer."""

from functools import partial
from typing import Any

import torch
from torch import Tensor

from ..network.budgets import scaled
from ..network.network import Network
from ..network.repricing import feasible
from ..numerics.precision import dtype_of, rounding
from ..problem.precoders import checked_precoders
from ..problem.problem import Problem, require_problem
from ..problem.reduction import normalise, with_shared_budgets
from ..problem.rows import on_rows
from ..support.settings import in_full_precision
from .reception import receive
from .shared_multipliers import exact_prices
from .step import beam_problem, exact_iteration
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
    beams = reduction.project(precoders)
    if network.budgets is None:
        beams, _ = exact_iteration(network, beams, receive(network, beams), select=select)
    else:
        beams = _under_shared_budgets(network, beams, select)
    return reduction.lift(beams).to(problem.channels.dtype)


def _under_shared_budgets(network: Network, beams: Tensor, select: bool) -> Tensor:
    assert network.budgets is not None
    budgets = network.budgets._replace(prices=torch.ones_like(network.budgets.prices))
    network = network.with_budgets(budgets)
    problem, _ = beam_problem(network, receive(network, beams))
    least, linear = map(network.samples.over_subband, (problem.least, problem.linear))
    updated, prices = exact_prices(budgets, problem.quadratic.dense(least), linear)
    if select:
        # With √Λ z for z, a stream's score is that of an AP whose multiplier is 1.
        roots = prices.detach().clamp(min=rounding(prices).ratio_floor).sqrt()
        priced = scaled(budgets.transmitters, updated.detach(), roots)
        linear = scaled(budgets.transmitters, problem.linear.detach(), 1 / roots)
        kept = live_streams(select_streams(network, priced, linear, torch.ones_like(problem.least)))
        updated = updated * kept[..., None, :]
    return feasible(network, updated)
