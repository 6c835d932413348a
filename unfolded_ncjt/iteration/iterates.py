"""What some iterations leave, in the same form from every method and from either backend."""

from typing import NamedTuple

from torch import Tensor

from ..network.network import NO_DUALS, Duals

Memory = tuple[Tensor, ...]
"""What a stepper carries from one call to the next, each with a B axis. Empty at first."""


class Incumbent(NamedTuple):
    """The best beams so far, and their score [B]."""

    beams: Tensor
    score: Tensor


class Iterates(NamedTuple):
    """What a stepper returns after some iterations.

    Attributes:
        beams: [B, K, L, R, N].
        memory: what to give its next call.
        history: [B, iterations], the score after each, in nats.
        duals: those that go with the beams.
        incumbent: the best beams so far, where the caller has asked for them to be kept.
        progress: [B]. A stepper that returns its best beams so far gives the score of its latest
            ones here, so that a flat history is not taken for convergence.
        stuck: [B], the networks on which it has failed. They stop without having converged.
    """

    beams: Tensor
    memory: Memory
    history: Tensor
    duals: Duals = NO_DUALS
    incumbent: Incumbent | None = None
    progress: Tensor | None = None
    stuck: Tensor | None = None
