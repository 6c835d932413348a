"""A few iterations at a time, in the form that the loop repeats."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from .. import native
from ..core.acceleration import Advanced, Held, Pace, accelerated_iteration, choose
from ..core.iteration import Rule, exact_iteration, scouting_iteration
from ..core.network import Network
from ..core.objectives import Objective
from ..core.reception import receive
from ..core.updates import with_updated_multipliers

Memory = tuple[Tensor, ...]
"""What a stepper carries from one call to the next, each with a B axis. Empty at first."""


class Iterates(NamedTuple):
    """The state after some iterations, and the score [B, iterations] after each, in nats.

    A method that holds on to its best beams while its search moves on gives the `progress` [B] of
    that search, so that a flat history is not taken for convergence. One that can fail says which
    networks are `stuck` [B]; they stop without having converged. `ue_multipliers` is that of a fair
    objective, to go on with.
    """

    beams: Tensor
    memory: Memory
    history: Tensor
    progress: Tensor | None = None
    stuck: Tensor | None = None
    ue_multipliers: Tensor | None = None


Stepper = Callable[[Network, Tensor, Memory, int], Iterates]


def wmmse_stepper(rule: Rule, backend: str) -> Stepper:
    """The WMMSE iteration on a backend."""
    return partial(_steps, native.advance if backend == "native" else _advance, rule)


def _steps(
    advance: Callable[..., Advanced],
    rule: Rule,
    network: Network,
    beams: Tensor,
    memory: Memory,
    count: int,
) -> Iterates:
    """The least rate may fall while the multipliers settle, so max-min holds on to its best."""
    if network.objective is not Objective.MAX_MIN or not rule.is_guarded(network.objective):
        found = advance(rule, network, beams, memory, count, None)
        return Iterates(found.beams, found.pace, found.scores, ue_multipliers=found.ue_multipliers)
    moving, least, *pace = memory or (beams, torch.full_like(network.weights[:, 0], -1))
    found = advance(rule, network, moving, tuple(pace), count, Held(beams, least))
    assert found.held is not None
    history = torch.maximum(found.scores.cummax(1).values, least[:, None])
    memory = (found.beams, found.held.score, *found.pace)
    return Iterates(
        found.held.beams, memory, history, found.scores[:, -1], None, found.ue_multipliers
    )


def _advance(
    rule: Rule, network: Network, beams: Tensor, pace: Memory, count: int, held: Held | None
) -> Advanced:
    reception = receive(network, beams)
    guess, previous, scores = None, None, []
    for _ in range(count):
        if rule.is_guarded(network.objective):
            network, bold = with_updated_multipliers(network, reception), rule is Rule.ACCELERATED
            last = Pace(*pace) if pace else Pace.at_rest(beams)
            beams, reception, pace = accelerated_iteration(network, beams, reception, last, bold)
        elif rule in (Rule.SCOUTING, Rule.FILLING):
            fills = rule is Rule.FILLING
            beams, previous = scouting_iteration(network, beams, reception, previous, fills)
            reception = receive(network, beams)
        else:
            select, align = rule is not Rule.PLAIN, rule is Rule.ALIGNING
            beams, guess = exact_iteration(network, beams, reception, guess, select, align)
            reception = receive(network, beams)
        score = reception.score(network).detach()
        scores.append(score)
        if held is not None:
            held = Held(choose(score > held.score, beams, held.beams), held.score.maximum(score))
    return Advanced(beams, pace, torch.stack(scores, 1), network.ue_multipliers, held)
