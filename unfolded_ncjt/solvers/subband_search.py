"""The search for networks with samples, in which each subband keeps its own gains.

One perturbation of a whole band loses in some subbands what it gains in others. But at given
weights and multipliers the subbands do not affect each other, so each can take the better of two
answers. Muting other UEs in each subband also lets UEs begin to take turns.
"""

import math

import torch
from torch import Tensor

from ..iteration.iterates import Iterates
from ..iteration.multipliers import kkt_multiplier
from ..iteration.reception import Reception, receive
from ..iteration.step import UpdateRule, beam_problem
from ..iteration.updates import fit_budget, stream_powers, with_marginal_weights
from ..network.network import Network
from ..network.repricing import with_prices
from ..numerics.indexing import choose
from ..numerics.precision import DOUBLE
from ..support.progress import report
from .loop import SolverState, better_of, iterate_until
from .search import MUTING_DB, Perturbations, Plan, settled
from .steps import wmmse_stepper

ACCELERATED = UpdateRule.ACCELERATED
PLAN = Plan(1, 0, (ACCELERATED, ACCELERATED), warmup=14, settling=10, final=10, rounds=7)
PATIENCE = 3
"""A search ends after so many idle rounds in a row."""
LEAST_ROUND_GAIN = 2e-3


def search_subbands(
    network: Network,
    beams: Tensor,
    score: Tensor,
    start: Tensor,
    generator: torch.Generator,
    backend: str,
) -> Iterates:
    """As `search.search`. The first rounds are those of `turn_counts`, and the rest are random."""
    samples, idle = network.samples, torch.zeros_like(score)
    run = SolverState.scoring(network, beams, score)
    turns = turn_counts(network)
    for number in range(rounds := len(turns) + PLAN.rounds):
        active = (idle < PATIENCE).nonzero()[:, 0]
        if len(active) == 0:
            break
        report(stage=f"search, round {number + 1} of at most {rounds}")
        drawn = Perturbations.draw(
            samples.allocations, 0, network.links.groups, beams.shape[1], generator
        )
        if number < len(turns):
            drawn = _in_turns(drawn, turns[number])
        elif (number - len(turns)) % 2 == 0:  # muting alone gains more often
            drawn = drawn._replace(redrawn=torch.zeros_like(drawn.redrawn))
        perturbations = Perturbations(
            *(samples.in_every_network(x.to(beams.device), len(active)) for x in drawn)
        )
        part, old = run.on(network).take(active), run.score[active]
        found = _round(part, run.beams[active], old, start[active], perturbations, backend)
        gain = found.score / old.clamp(min=DOUBLE.tiny) - 1
        idle[active] = (idle[active] + (number >= len(turns))) * (gain <= LEAST_ROUND_GAIN)
        run = run.moved(active, Iterates(found.beams, (), found.history, found.duals))
        run = run.logged(active, found.score[:, None])
    return Iterates(run.beams, (), run.score[:, None], run.duals)


def turn_counts(network: Network) -> list[int]:
    """In how many turns the first rounds serve the UEs. One turn only switches streams on again.

    A fair objective also tries two turns, and as many as there are UEs for each AP antenna.
    """
    if network.ue_multipliers is None:
        return [1]
    _, aps, ues, _, rank = network.link_channels.of_aps.shape
    most = min(ues, network.samples.allocations)
    return sorted({min(count, most) for count in (1, 2, math.ceil(ues / (aps * rank)))})


def _in_turns(drawn: Perturbations, turns: int) -> Perturbations:
    """Mute each UE in all but every `turns`-th subband. With several turns, all start anew."""
    subbands, ues = (torch.arange(size, device="cpu") for size in drawn.muting.shape)
    muted = (subbands[:, None] - ues) % turns > 0
    return drawn._replace(
        redrawn=torch.full_like(drawn.redrawn, turns > 1),
        backoff=torch.ones_like(drawn.backoff),
        muting=10 ** (-MUTING_DB / 20 * muted.double()),
    )


def _round(
    network: Network,
    beams: Tensor,
    score: Tensor,
    start: Tensor,
    perturbations: Perturbations,
    backend: str,
) -> SolverState:
    """The best of the `beams`, of where their perturbation leads, and of the two merged."""
    trial = perturbations.applied(network, beams, start)
    ended, found = settled(network, trial, PLAN, ACCELERATED, backend)
    best = better_of(
        SolverState.scoring(network, beams, score),
        SolverState.scoring(ended, found.beams, found.history[:, -1].nan_to_num()),
    )
    if network.samples.allocations == 1:
        return best
    other = with_prices(network, found.beams, found.duals.budget_prices)
    merged = SolverState.starting_at(network, better_by_subband(network, beams, other), backend)
    return better_of(
        best, iterate_until(network, merged, wmmse_stepper(ACCELERATED, backend), PLAN.final)
    )


def better_by_subband(network: Network, beams: Tensor, other: Tensor) -> Tensor:
    """In each subband, the beams of the larger Lagrangian Σ_k α_k R_k − Σ_i λ_i p_i.

    The weights α and the multipliers λ are those that hold at the first `beams`.
    """
    with torch.no_grad():
        reception = receive(network, beams)
        weighted = with_marginal_weights(network, reception)
        problem, _ = beam_problem(weighted, reception)
        multiplier = kkt_multiplier(beams, problem.quadratic, problem.linear).clamp(min=0)

        def lagrangian(sent: Tensor, received: Reception) -> Tensor:
            cost = multiplier * network.links.sum_by_group(stream_powers(sent).sum(3))
            benefit = weighted.weights * received.sample_rates()
            return network.samples.over_subband(benefit.sum(1) - cost.sum(1))

        wins = lagrangian(other, receive(network, other)) > lagrangian(beams, reception)
    return fit_budget(network.links, choose(wins, other, beams))
