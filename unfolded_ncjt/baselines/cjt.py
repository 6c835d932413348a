"""Coherent joint transmission with per-AP power limits."""

from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from ..core.iterates import Iterates, Memory, choose
from ..core.linalg import add_identity, columns, links_of, trace
from ..core.links import Links
from ..core.network import Network, reduce
from ..core.precision import DOUBLE
from ..core.problem import Problem
from ..core.reception import Reception, propagate_coherently, reception_of
from ..core.starts import eigenbeams, link_modes, nulling_weights, unit_columns
from ..core.streams import first_streams
from ..core.updates import error_cost, fit_budget, mmse_receivers, stream_powers
from ..solvers.fixed import FixedIterative
from ..solvers.loop import SolverState, iterate_until
from ..solvers.method import ChunkSolution, NetworkOptions, named_start
from ..support.memory import working_bytes

LEAST_SHARE = 1e-8
"""No AP's multiplier falls below this share of their sum, so it can always rise again."""
BALANCING_PASSES = 2


def receive_coherently(network: Network, beams: Tensor) -> Reception:
    """What the UEs receive when the APs' signals add in amplitude."""
    return reception_of(
        propagate_coherently(network.channels, beams.transpose(1, 2), network.error)
    )


def joint_beams(network: Network, prices: Tensor, targets: Tensor, multiplier: Tensor) -> Tensor:
    """Minimise the weighted MSE plus Σ_i λ_i ‖Z_i‖² over all of a UE's APs at once.

        Z_ik = F̄_iᴴ X_k / λ_i,    (I + A Σ_{i serves k} F̄_i F̄_iᴴ / λ_i) X_k = α_k U_k W_k

    with A the block diagonal of `prices` [B, K, N, N], and `targets` [B, K, N, N] placed in UE
    k's rows. Updating AP by AP instead would crawl, as each must keep the others' nulls intact.
    """
    channels = network.channels
    ues = channels.shape[2]
    stacked = channels.flatten(2, 3)
    priced_grams = (prices[:, None] @ channels).flatten(2, 3) @ stacked.mH
    shares = network.links.serving / multiplier[..., None]
    systems = torch.einsum("bik,bipq->bkpq", shares.to(stacked.dtype), priced_grams)
    own_rows = torch.eye(ues, device=channels.device)[..., None, None]
    right = (own_rows * targets[:, :, None]).flatten(2, 3)
    solved = torch.linalg.solve_ex(add_identity(systems, 1.0), right).result
    solved = torch.where(solved.isfinite(), solved, 0)
    beams = links_of(stacked.mH @ columns(solved[:, None]), ues) * shares[..., None, None]
    return beams.transpose(1, 2)


def coherent_iteration(network: Network, beams: Tensor, shares: Tensor) -> tuple[Tensor, Tensor]:
    """One WMMSE iteration under the single budget Σ_i μ_i ‖Z_i‖² ≤ 1, with μ = `shares` [B, I].

    That budget has the closed-form multiplier λ_i = μ_i Σ_k tr A_k. An AP above its own budget
    then has its μ_i raised and one below has it lowered, so the fixed points meet every budget.
    Returns the beams, which may be slightly above a budget until then, and the new shares.
    """
    _, targets, prices = mmse_receivers(receive_coherently(network, beams), network.weights)
    total = trace(prices).sum(1, keepdim=True).clamp(min=1e-60)
    through_errors = 0 if network.error is None else error_cost(network.error, trace(prices))
    for _ in range(BALANCING_PASSES):
        beams = joint_beams(network, prices, targets, shares * total + through_errors)
        power = stream_powers(beams).sum((1, 3))
        spent = (shares * power).sum(1, keepdim=True).clamp(min=DOUBLE.tiny)
        beams = beams * spent.rsqrt()[..., None, None, None]
        shares = shares * (power / spent).clamp(0.1, 100).sqrt()
        shares = (shares / shares.sum(1, keepdim=True)).clamp(min=LEAST_SHARE)
    return beams, shares


def coherent_steps(network: Network, beams: Tensor, memory: Memory, count: int) -> Iterates:
    """Iterate, and hold on to the best beams so far that meet every AP's budget."""
    aps = beams.shape[2]
    moving, shares = memory or (beams, network.weights.new_full((len(beams), aps), 1 / aps))
    best = receive_coherently(network, beams).score(network).detach()
    history = []
    for _ in range(count):
        moving, shares = coherent_iteration(network, moving, shares)
        feasible = fit_budget(network.links, moving)
        wsr = receive_coherently(network, feasible).score(network).detach()
        beams, best = choose(wsr > best, feasible, beams), torch.fmax(wsr, best)
        history.append(best)
    return Iterates(beams, (moving, shares), torch.stack(history, 1), progress=wsr)


def coherent_start(network: Network, chosen: Tensor) -> Tensor:
    """Regularised zero-forcing over each UE's APs together, with equal power per stream."""
    channels = network.channels
    aps, antennas = channels.shape[1], channels.shape[3]
    side_by_side = (
        (channels * network.links.serving[..., None, None]).permute(0, 2, 3, 1, 4).flatten(3)
    )
    nulling_weight = nulling_weights(network)
    targets = (
        link_modes(side_by_side @ side_by_side.mH)
        * (chosen.any(2) & (nulling_weight > 0)[..., None])[:, :, None]
    )
    prices = torch.diag_embed(nulling_weight[..., None].expand(-1, -1, antennas)).to(channels.dtype)
    ridge = (nulling_weight * network.stream_limit).sum(1, keepdim=True).clamp(min=1e-60)
    beams = joint_beams(network, prices, targets, ridge.expand(-1, aps) / aps)
    stacked = unit_columns(beams.flatten(2, 3))
    beams = stacked.unflatten(2, (aps, -1))
    busiest = stream_powers(beams).sum((1, 3)).amax(1).clamp(min=1e-60)
    return beams * busiest.rsqrt().view(-1, 1, 1, 1, 1)


@dataclass(frozen=True, kw_only=True)
class Cjt(FixedIterative):
    """WMMSE for coherent transmission. Column d of every serving link carries the same stream."""

    mode: ClassVar[str] = "cjt"

    def limits_sum(self) -> bool:
        return False  # the APs share their streams, so N_k limits each link and not their sum

    def bytes_each(self, problem: Problem) -> int:
        _, _, ues, antennas, _ = problem.shape
        return working_bytes(problem.shape) + 4 * 16 * ues * (ues * antennas) ** 2

    def run(self, problem: Problem, given: NetworkOptions) -> ChunkSolution:
        _, aps, ues, _, _ = problem.shape
        # A slot for every link, since the APs of a UE are updated together.
        network, reduction = reduce(problem, links=Links(problem.serving, ues, aps))
        counts = problem.ue_antennas if given.streams is None else given.streams.amax(1)[:, None]
        chosen = first_streams((counts * problem.serving).mT, problem.shape[3])
        beams = given.start_beams(reduction)
        if beams is None and self.start is None:
            beams = coherent_start(network, chosen)
        elif beams is None:
            beams = named_start(self.start, network, eigenbeams(network) * chosen[..., None, :])
        run = SolverState.starting_at(network, beams, receive_coherently)
        run = iterate_until(network, run, coherent_steps, self.max_iterations, self.tolerance)
        return ChunkSolution.of(run, reduction)
