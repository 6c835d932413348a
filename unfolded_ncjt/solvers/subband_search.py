"""The search for networks with samples, in which each subband keeps its own gains.

One perturbation of a whole band loses in some subbands what it gains in others. But at given
weights and multipliers the subbands do not affect each other, so each can take the better of two
answers. Muting other UEs in each subband also lets UEs begin to take turns.
"""

import math
from functools import partial

import torch
from torch import Tensor

from ..engine.backend import advance
from ..engine.loop import Run, better_of, iterate_until
from ..iteration.acceleration import ACCELERATED
from ..iteration.benefits import linearised
from ..iteration.stages import kkt_estimate, received, reception_at, weights_at
from ..iteration.state import State
from ..network.network import Network
from ..network.powers import fit_budget, stream_powers
from ..network.priced_beams import with_prices
from ..numerics.indexing import choose
from ..numerics.precision import DOUBLE
from ..support.progress import report
from .search import MUTING_DB, Perturbations, Plan, settled

PLAN = Plan(1, 0, (ACCELERATED, ACCELERATED), warmup=14, settling=10, final=10, rounds=7)
PATIENCE = 3
"""A search ends after so many idle rounds in a row."""
LEAST_ROUND_GAIN = 2e-3


def search_subbands(
    network: Network, state: State, score: Tensor, start: Tensor, generator: torch.Generator
) -> tuple[State, Tensor]:
    """As `search.search`. The first rounds are those of `turn_counts`, and the rest are random."""
    samples, idle, run = network.samples, torch.zeros_like(score), Run.scoring(state, score)
    turns = turn_counts(network)
    for number in range(rounds := len(turns) + PLAN.rounds):
        active = (idle < PATIENCE).nonzero()[:, 0]
        if len(active) == 0:
            break
        report(stage=f"search, round {number + 1} of at most {rounds}")
        drawn = Perturbations.draw(
            samples.allocations, 0, network.links.groups, network.shape[2], generator
        )
        if number < len(turns):
            drawn = _in_turns(drawn, turns[number])
        elif (number - len(turns)) % 2 == 0:  # muting alone gains more often
            drawn = drawn._replace(redrawn=torch.zeros_like(drawn.redrawn))
        perturbations = Perturbations(
            *(samples.in_every_network(x.to(score.device), len(active)) for x in drawn)
        )
        old = run.score[active]
        found = _round(*run.part(network, active), old, start[active], perturbations)
        gain = found.score / old.clamp(min=DOUBLE.tiny) - 1
        idle[active] = (idle[active] + (number >= len(turns))) * (gain <= LEAST_ROUND_GAIN)
        run = run.moved(active, found.state).logged(active, found.score[:, None])
    return run.state, run.score


def turn_counts(network: Network) -> list[int]:
    """In how many turns the first rounds serve the UEs. One turn only switches streams on again.

    A fair objective also tries two turns, and as many as there are UEs for each AP antenna.
    """
    if not network.is_curved:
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
    network: Network, state: State, score: Tensor, start: Tensor, perturbations: Perturbations
) -> Run:
    """The best of the `state`, of where its perturbation leads, and of the two merged."""
    trial = state.with_beams(perturbations.applied(network, state.beams, start))
    found, reached = settled(network, trial, PLAN, ACCELERATED)
    best = better_of(Run.scoring(state, score), Run.scoring(found, reached.nan_to_num()))
    if network.samples.allocations == 1:
        return best
    other = with_prices(state.on(network), found.beams, found.budget_prices)
    merged = Run.starting_at(network, state.with_beams(better_by_subband(network, state, other)))
    return better_of(
        best, iterate_until(network, merged, partial(advance, ACCELERATED), PLAN.final)
    )


def better_by_subband(network: Network, state: State, other: Tensor) -> Tensor:
    """In each subband, the beams of the larger Lagrangian Σ_k α_k R_k − Σ_i λ_i p_i.

    The weights α and the multipliers λ are those that hold at the `state`.
    """
    with torch.no_grad():
        first = linearised(network, state)
        weights, multiplier = weights_at(network, first), kkt_estimate(first).clamp(min=0)

        def lagrangian(sent: State) -> Tensor:
            cost = multiplier * network.links.sum_by_group(stream_powers(sent.beams).sum(3))
            benefit = weights * reception_at(received(network, sent)).sample_rates()
            return network.samples.over_subband(benefit.sum(1) - cost.sum(1))

        wins = lagrangian(first.with_beams(other)) > lagrangian(first)
    return fit_budget(network.links, choose(wins, other, state.beams))
