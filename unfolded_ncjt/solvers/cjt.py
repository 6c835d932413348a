"""Coherent joint transmission with per-AP power limits."""

from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from ..core.acceleration import choose
from ..core.coherent import coherent_iteration, joint_beams, listen_coherently
from ..core.network import Network, reduce
from ..core.problem import Problem
from ..core.starts import link_modes, unit_columns, zero_forcing_care
from ..core.streams import first_streams
from ..core.updates import fit_budget, stream_powers
from ..support.memory import working_bytes
from .fixed import FixedIterative
from .loop import Run, climb
from .method import Given, Outcome, named_start
from .steps import Advance, Memory


def coherent_steps(network: Network, beams: Tensor, memory: Memory, count: int) -> Advance:
    """Iterate, and hold on to the best beams so far that meet every AP's budget."""
    aps = beams.shape[1]
    moving, shares = memory or (beams, network.weights.new_full((len(beams), aps), 1 / aps))
    best = listen_coherently(network, beams).wsr(network.weights).detach()
    history = []
    for _ in range(count):
        moving, shares = coherent_iteration(network, moving, shares)
        feasible = fit_budget(moving)
        wsr = listen_coherently(network, feasible).wsr(network.weights).detach()
        beams, best = choose(wsr > best, feasible, beams), torch.fmax(wsr, best)
        history.append(best)
    return Advance(beams, (moving, shares), torch.stack(history, 1), wsr)


def coherent_start(network: Network, chosen: Tensor) -> Tensor:
    """Regularised zero-forcing over each UE's APs together, with equal power per stream."""
    channels = network.channels
    aps, antennas = channels.shape[1], channels.shape[3]
    side_by_side = (channels * network.serving[..., None, None]).permute(0, 2, 3, 1, 4).flatten(3)
    care = zero_forcing_care(network)
    targets = link_modes(side_by_side) * (chosen.any(1) & (care > 0)[..., None])[:, :, None]
    prices = torch.diag_embed(care[..., None].expand(-1, -1, antennas)).to(channels.dtype)
    ridge = (care * network.stream_limit).sum(1, keepdim=True).clamp(min=1e-60)
    beams = joint_beams(network, prices, targets, ridge.expand(-1, aps) / aps)
    stacked = unit_columns(beams.transpose(1, 2).flatten(2, 3))
    beams = stacked.unflatten(2, (aps, -1)).transpose(1, 2)
    busiest = stream_powers(beams).sum((2, 3)).amax(1).clamp(min=1e-60)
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

    def run(self, problem: Problem, given: Given) -> Outcome:
        network, reduction = reduce(problem)
        counts = problem.ue_antennas if given.streams is None else given.streams.amax(1)[:, None]
        chosen = first_streams(counts * problem.serving, problem.shape[3])
        beams = given.start_beams(reduction)
        if beams is None and self.start is None:
            beams = coherent_start(network, chosen)
        elif beams is None:
            beams = named_start(self.start, network, chosen)
        run = Run.starting_at(network, beams, listen_coherently)
        run = climb(network, run, coherent_steps, self.max_iterations, self.tolerance)
        return Outcome.of(run, reduction)
