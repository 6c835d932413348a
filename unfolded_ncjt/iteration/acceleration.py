"""The exact iteration with long strides and momentum, safeguarded so that the utility rises."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..network.network import Network
from ..network.objectives import Objective
from ..numerics.indexing import choose
from .reception import Reception, receive
from .step import beam_problem, priced_update
from .updates import fit_budget, long_stride, with_marginal_weights

DAMPING_PER_LEVEL = 0.2
TOP_LEVEL = 9
TOP_LEVEL_OF_TWO_DUALS = 3
"""With longer strides, the multipliers of max-min and the prices of budgets chase each other."""
BOTTOM_LEVEL = -30
MAX_MOMENTUM = 0.95
LOW_LEVEL = 2
LEAST_GROWTH = 0.02
GROWTH_RECOVERY = 1.05
ALLOWED_LOSS = 5e-3
"""The utility that a max-min step may lose. Without it, UEs of small multiplier would stall."""


class StepControl(NamedTuple):
    """The state from which the accelerated iteration chooses its stride and its momentum.

    Attributes:
        previous: the last update before momentum was added [B, K, L, R, N].
        level: [B], which sets the stride θ = 1 − 0.2^level. Level 0 is the exact iteration. Under
            a fair objective, a level of 0 or less takes the share 2^(level − 1) of the exact step,
            and under shared budgets the share 2^level.
        growth: [B], what an accepted step adds to the level.
        accepted: [B], the number n of steps accepted in a row. The momentum is n / (n + 2).
        ue_step: [B, K], the last step of the UE multipliers of max-min.
    """

    previous: Tensor
    level: Tensor
    growth: Tensor
    accepted: Tensor
    ue_step: Tensor

    @classmethod
    def initial(cls, beams: Tensor) -> "StepControl":
        """The state before the first step, which is an exact one."""
        zeros = beams.new_zeros(len(beams), dtype=torch.float64)
        return cls(beams, zeros, zeros + 1, zeros, zeros.new_zeros(beams.shape[:2]))

    def after(self, kept: Tensor, previous: Tensor, inexact: bool, top: int) -> "StepControl":
        """The state once a step has been `kept` [B] or refused.

        A refusal stops the momentum and halves the level. A second in a row goes back to the exact
        iteration, which never lowers the WSR. Where even a short stride is refused, the level grows
        ten times more slowly, or every other step would be wasted on trying it again. Under a
        fair objective or prices the step is `inexact`, and the level goes on below 0.
        """
        risen, fallen = self.level + self.growth, (self.accepted > 0) * self.level / 2
        if inexact:
            risen = torch.where(self.level < 0, self.level + 1, risen)
            fallen = torch.where(self.level > 0, fallen, self.level - (self.accepted == 0).double())
        level = torch.where(kept, risen, fallen).clamp(BOTTOM_LEVEL, top)
        slowed = torch.where(self.level <= LOW_LEVEL, self.growth / 10, self.growth)
        growth = torch.where(kept, self.growth * GROWTH_RECOVERY, slowed).clamp(LEAST_GROWTH, 1)
        return StepControl(previous, level, growth, kept * (self.accepted + 1), self.ue_step)


def accelerated_iteration(
    network: Network,
    beams: Tensor,
    reception: Reception,
    control: StepControl,
    accelerated: bool = True,
) -> tuple[Tensor, Reception, StepControl]:
    """Try a longer step than the last, and keep it only if the utility does not fall.

    Unless `accelerated`, the step has no long stride and no momentum, and is only safeguarded.
    """
    weighted, fair = with_marginal_weights(network, reception), network.ue_multipliers is not None
    problem, receivers = beam_problem(weighted, reception)
    stride = 1 - DAMPING_PER_LEVEL ** control.level[:, None].clamp(min=0)
    level = control.level.view(-1, 1, 1, 1, 1)
    if not network.has_own_budgets:
        updated, _ = priced_update(weighted, beams, reception, problem, receivers, stride)
        updated = beams + 2 ** level.clamp(max=0) * (updated - beams)
    else:
        updated, multiplier = problem.solve(beams)
        if fair:
            updated = beams + 2 ** (level - 1) * (updated - beams)
        if (control.level > 0).any():
            long_update = long_stride(
                weighted, problem.quadratic, multiplier, reception, receivers, stride
            )
            updated = choose(control.level > 0, long_update, updated)
    updated = fit_budget(network.links, updated)
    # On top of the moving multipliers of max-min, momentum sets off oscillations.
    max_min = network.objective is Objective.MAX_MIN
    most = MAX_MOMENTUM if accelerated and not max_min else 0
    momentum = (control.accepted / (control.accepted + 2)).clamp(max=most).view(-1, 1, 1, 1, 1)
    trial = fit_budget(network.links, updated + momentum * (updated - control.previous))
    received = receive(network, trial)
    top = TOP_LEVEL_OF_TWO_DUALS if max_min and network.budgets is not None else TOP_LEVEL
    inexact = fair or not network.has_own_budgets
    kept = received.utility(network) >= reception.utility(network) - max_min * ALLOWED_LOSS
    return (
        choose(kept, trial, beams),
        received.where(kept, reception),
        control.after(kept, choose(kept, updated, beams), inexact, top * accelerated),
    )
