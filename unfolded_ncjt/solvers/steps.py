"""A few iterations at a time, in the form that the loop repeats."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from .. import native
from ..core.acceleration import Pace, accelerated_iteration
from ..core.iteration import Rule, exact_iteration, scouting_iteration
from ..core.network import Network
from ..core.reception import listen

Memory = tuple[Tensor, ...]
"""What a stepper carries from one call to the next, each with a B axis. Empty at first."""


class Iterates(NamedTuple):
    """The state after some iterations, and the WSR [B, iterations] after each, in nats.

    A method that holds on to its best beams while its search moves on gives the `progress` [B] of
    that search, so that a flat history is not taken for convergence. One that can fail says which
    networks are `stuck` [B]; they stop without having converged.
    """

    beams: Tensor
    memory: Memory
    history: Tensor
    progress: Tensor | None = None
    stuck: Tensor | None = None


Stepper = Callable[[Network, Tensor, Memory, int], Iterates]


def wmmse_stepper(rule: Rule, backend: str) -> Stepper:
    """The WMMSE iteration on a backend."""
    return partial(_native_steps if backend == "native" else _torch_steps, rule)


def _native_steps(
    rule: Rule, network: Network, beams: Tensor, memory: Memory, count: int
) -> Iterates:
    return Iterates(*native.advance(rule, network, beams, memory, count))


def _torch_steps(
    rule: Rule, network: Network, beams: Tensor, memory: Memory, count: int
) -> Iterates:
    reception = listen(network, beams)
    guess, previous, history = None, None, []
    for _ in range(count):
        if rule is Rule.ACCELERATED:
            pace = Pace(*memory) if memory else Pace.at_rest(beams)
            beams, reception, memory = accelerated_iteration(network, beams, reception, pace)
        elif rule in (Rule.SCOUTING, Rule.FILLING):
            fills = rule is Rule.FILLING
            beams, previous = scouting_iteration(network, beams, reception, previous, fills)
            reception = listen(network, beams)
        else:
            select, align = rule is not Rule.PLAIN, rule is Rule.ALIGNING
            beams, guess = exact_iteration(network, beams, reception, guess, select, align)
            reception = listen(network, beams)
        history.append(reception.wsr(network.weights).detach())
    return Iterates(beams, memory, torch.stack(history, 1))
