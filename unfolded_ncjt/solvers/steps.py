"""A few iterations at a time, in the form that the loop repeats."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..core.acceleration import Pace, accelerated_iteration
from ..core.iteration import exact_iteration, listen
from ..core.network import Network

Memory = tuple[Tensor, ...]
"""What a stepper carries from one call to the next, each with a B axis. Empty at first."""


class Advance(NamedTuple):
    """The state after some iterations, and the WSR [B, iterations] after each, in nats."""

    beams: Tensor
    memory: Memory
    history: Tensor


Stepper = Callable[[Network, Tensor, Memory, int], Advance]


def plain_steps(network: Network, beams: Tensor, memory: Memory, count: int) -> Advance:
    """`count` exact iterations."""
    reception = listen(network, beams)
    history = []
    for _ in range(count):
        beams = exact_iteration(network, beams, reception)
        reception = listen(network, beams)
        history.append(reception.wsr(network.weights).detach())
    return Advance(beams, memory, torch.stack(history, 1))


def accelerated_steps(network: Network, beams: Tensor, memory: Memory, count: int) -> Advance:
    """`count` safeguarded, accelerated iterations."""
    pace = Pace(*memory) if memory else Pace.at_rest(beams)
    reception = listen(network, beams)
    history = []
    for _ in range(count):
        beams, reception, pace = accelerated_iteration(network, beams, reception, pace)
        history.append(reception.wsr(network.weights).detach())
    return Advance(beams, pace, torch.stack(history, 1))
