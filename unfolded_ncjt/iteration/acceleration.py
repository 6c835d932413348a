"""The exact iteration with long strides and momentum, safeguarded so that the utility rises."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ..network.network import Network
from ..network.objectives import Objective
from ..numerics.indexing import choose
from .policies import with_momentum
from .stages import received, reception_at, update_beams, utility_at, with_updated_multipliers
from .state import State
from .step import Policy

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


class Pace(NamedTuple):
    """The memory from which the accelerated policy chooses its stride and its momentum.

    Attributes:
        level: [B], which sets the stride θ = 1 − 0.2^level. Level 0 is the exact iteration. Under
            a fair objective, a level of 0 or less takes the share 2^(level − 1) of the exact step,
            and under shared budgets the share 2^level.
        growth: [B], what an accepted step adds to the level.
        accepted: [B], the number n of steps accepted in a row. The momentum is n / (n + 2).
        ue_step: [B, K], the last step of the UE multipliers of max-min.
    """

    level: Tensor
    growth: Tensor
    accepted: Tensor
    ue_step: Tensor

    @classmethod
    def initial(cls, beams: Tensor) -> "Pace":
        """The pace before the first step, which is an exact one."""
        zeros = beams.new_zeros(len(beams), dtype=torch.float64)
        return cls(zeros, zeros + 1, zeros, zeros.new_zeros(beams.shape[:2]))

    def after(self, kept: Tensor, inexact: bool, top: int) -> "Pace":
        """The pace once a step has been `kept` [B] or refused.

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
        return Pace(level, growth, kept * (self.accepted + 1), self.ue_step)


@dataclass(frozen=True)
class Accelerated(Policy):
    """Try a longer step than the last, and keep it only if the utility does not fall.

    Unless it `strides`, the step has no long stride and no momentum, and is only safeguarded.
    """

    strides: bool = True

    def propose(self, network: Network, state: State) -> State:
        if not state.memory:
            state = state._replace(previous=state.beams, memory=Pace.initial(state.beams))
        pace = Pace(*state.memory)
        state, ue_step = with_updated_multipliers(network, state, pace.ue_step)
        state = state._replace(memory=pace if ue_step is None else pace._replace(ue_step=ue_step))
        level, relaxation = pace.level.view(-1, 1, 1, 1, 1), None
        if not network.has_own_budgets:
            relaxation = 2 ** level.clamp(max=0) - 1
        elif network.is_curved:
            relaxation = torch.where(level > 0, 0, 2 ** (level - 1) - 1)
        stride = 1 - DAMPING_PER_LEVEL ** pace.level[:, None].clamp(min=0)
        return state.sized(stride=stride, relaxation=relaxation)

    def beams(self, network: Network, state: State) -> State:
        if state.minimiser is None:
            return update_beams(network, state)
        is_long = Pace(*state.memory).level > 0
        longer = update_beams(network, state).beams if is_long.any() else state.minimiser
        return state.with_beams(choose(is_long, longer, state.minimiser))

    def accept(self, network: Network, before: State, state: State) -> State:
        pace, max_min = Pace(*state.memory), network.objective is Objective.MAX_MIN
        # On top of the moving multipliers of max-min, momentum sets off oscillations.
        most = MAX_MOMENTUM if self.strides and not max_min else 0
        momentum = (pace.accepted / (pace.accepted + 2)).clamp(max=most).view(-1, 1, 1, 1, 1)
        trial = received(network, with_momentum(network, state, momentum))
        kept = utility_at(network, trial) >= utility_at(network, before) - max_min * ALLOWED_LOSS
        top = TOP_LEVEL_OF_TWO_DUALS if max_min and network.budgets is not None else TOP_LEVEL
        return trial._replace(
            beams=choose(kept, trial.beams, before.beams),
            previous=choose(kept, state.beams, before.beams),
            memory=pace.after(kept, is_inexact(network), top * self.strides),
            signals=None,
            reception=reception_at(trial).where(kept, reception_at(before)),
        )


ACCELERATED, SAFEGUARDED = Accelerated(), Accelerated(strides=False)


def is_inexact(network: Network) -> bool:
    """Whether even the plain step can lower the utility, and so needs a safeguard."""
    return network.is_curved or not network.has_own_budgets
