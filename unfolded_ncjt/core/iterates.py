"""What some iterations leave, in the same form from every method and from either backend."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

Memory = tuple[Tensor, ...]
"""What a stepper carries from one call to the next, each with a B axis. Empty at first."""


class Duals(NamedTuple):
    """The dual variables that move along with the beams. Each is None where a problem has none.

    Attributes:
        ue_multipliers: m [B, K] of a fair objective.
        budget_prices: w [B, I, R] of shared budgets. Beams mean nothing without their prices.
    """

    ue_multipliers: Tensor | None = None
    budget_prices: Tensor | None = None

    def map(self, change: Callable[..., Tensor], *others: "Duals") -> "Duals":
        """Apply `change` to each field, together with that field of the `others`."""
        fields = zip(self, *others, strict=True)
        return Duals(*(None if each[0] is None else change(*each) for each in fields))


NO_DUALS = Duals()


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


def choose(mask: Tensor, chosen: Tensor, other: Tensor) -> Tensor:
    """`torch.where` with one decision per network."""
    return torch.where(mask.view(-1, *[1] * (chosen.ndim - 1)), chosen, other)
