"""The exact iteration with long strides and momentum, safeguarded so that the WSR never falls."""

from typing import NamedTuple

import torch
from torch import Tensor

from .iteration import beam_problem
from .linalg import add_identity
from .network import Network
from .reception import Reception, listen
from .updates import fit_budget, long_stride

BRAKE_PER_LEVEL = 0.2
TOP_LEVEL = 9
MAX_MOMENTUM = 0.95
LOW_LEVEL = 2
LEAST_GROWTH = 0.02
GROWTH_RECOVERY = 1.05


class Pace(NamedTuple):
    """What the accelerated iteration remembers.

    Attributes:
        previous: the last update before momentum was added [B, K, L, R, N].
        level: [B], sets the stride θ = 1 − 0.2^level. Level 0 is the exact iteration.
        growth: [B], what an accepted step adds to the level.
        streak: [B], steps accepted in a row; sets the momentum streak / (streak + 2).
    """

    previous: Tensor
    level: Tensor
    growth: Tensor
    streak: Tensor

    @classmethod
    def at_rest(cls, beams: Tensor) -> "Pace":
        """The pace of a first step."""
        zeros = beams.new_zeros(len(beams), dtype=torch.float64)
        return cls(beams, zeros, zeros + 1, zeros)

    def after(self, kept: Tensor, previous: Tensor) -> "Pace":
        """The pace once a step has been `kept` [B] or refused.

        A refusal stops the momentum and halves the level; a second in a row goes back to the exact
        iteration, which always climbs. Where even a short stride is refused, the level grows ten
        times more slowly, or every other step would be wasted on trying it again.
        """
        level = torch.where(kept, self.level + self.growth, (self.streak > 0) * self.level / 2)
        slowed = torch.where(self.level <= LOW_LEVEL, self.growth / 10, self.growth)
        growth = torch.where(kept, self.growth * GROWTH_RECOVERY, slowed).clamp(LEAST_GROWTH, 1)
        return Pace(previous, level.clamp(max=TOP_LEVEL), growth, kept * (self.streak + 1))


def choose(mask: Tensor, chosen: Tensor, other: Tensor) -> Tensor:
    """`torch.where` with one decision per network."""
    return torch.where(mask.view(-1, *[1] * (chosen.ndim - 1)), chosen, other)


def accelerated_iteration(
    network: Network, beams: Tensor, reception: Reception, pace: Pace
) -> tuple[Tensor, Reception, Pace]:
    """Try a bolder step than the last, and keep it only if the WSR does not fall."""
    weights = network.weights
    problem, receivers = beam_problem(network, reception)
    updated, multiplier = problem.solve(beams)
    if pace.level.any():
        stride = 1 - BRAKE_PER_LEVEL ** pace.level[:, None]
        shifted = add_identity(problem.quadratic, multiplier)
        bold = long_stride(network, shifted, reception, receivers, stride)
        updated = choose(pace.level > 0, bold, updated)
    updated = fit_budget(network.links, updated)
    momentum = (pace.streak / (pace.streak + 2)).clamp(max=MAX_MOMENTUM)
    trial = fit_budget(
        network.links, updated + momentum.view(-1, 1, 1, 1, 1) * (updated - pace.previous)
    )
    heard = listen(network, trial)
    kept = heard.wsr(weights) >= reception.wsr(weights)
    return (
        choose(kept, trial, beams),
        Reception(*(choose(kept, new, old) for new, old in zip(heard, reception, strict=True))),
        pace.after(kept, choose(kept, updated, beams)),
    )
