"""The policies that take every step as it comes. `acceleration` has the one that may refuse."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..network.network import Network
from ..network.powers import fit_budget
from .benefits import group_benefits
from .multipliers import FULL_ABOVE_UPDATE, estimated_multiplier, of_transmitters
from .stages import kkt_estimate, with_programme
from .state import State, after
from .step import Policy

SCREENING_STRIDE = 0.99
FULL_POWER_STRIDE = 0.999
SCREENING_MOMENTUM = 0.8


@dataclass(frozen=True)
class Exact(Policy):
    """The paper's iteration. If it `selects` streams, it may first align them."""

    selects: bool = False
    aligns: bool = False

    def propose(self, network: Network, state: State) -> State:
        guess = state.memory[0] if state.memory else None
        return state.sized(guess=guess, selects=self.selects, aligns=self.aligns)

    def accept(self, network: Network, before: State, state: State) -> State:
        return state.carried()._replace(memory=(state.lam,))


@dataclass(frozen=True)
class Screening(Policy):
    """The step of an untrained layer: a long stride with an estimated multiplier, and momentum.

    It can lower the WSR, but needs no search for λ and gets far in few steps, so the search
    compares its candidates by it. At `full_power`, an AP that comes near its budget fills it, as
    high SNRs need.
    """

    full_power: bool = False

    def propose(self, network: Network, state: State) -> State:
        stride = FULL_POWER_STRIDE if self.full_power else SCREENING_STRIDE
        full_above = FULL_ABOVE_UPDATE if self.full_power else 1.0
        return state.sized(stride=torch.full_like(network.weights, stride), full_above=full_above)

    def multipliers(self, network: Network, state: State) -> State:
        state = with_programme(network, state)
        quadratic, benefit = after("multipliers", state.quadratic), group_benefits(network, state)
        estimate = estimated_multiplier(
            network.links, benefit, kkt_estimate(state), quadratic.traces
        )
        return state._replace(multiplier=of_transmitters(quadratic, estimate))

    def accept(self, network: Network, before: State, state: State) -> State:
        return with_momentum(network, state, SCREENING_MOMENTUM)


class Balancing(Policy):
    """A full stride under shared budgets, so that the beams follow their prices at once."""

    price_step = 1.0

    def propose(self, network: Network, state: State) -> State:
        stride = torch.full_like(network.weights, FULL_POWER_STRIDE)
        return state.sized(stride=stride, full_above=None)


PLAIN, SELECTING, ALIGNING = Exact(), Exact(selects=True), Exact(selects=True, aligns=True)
SCREENING, FULL_POWER_SCREENING, BALANCING = Screening(), Screening(full_power=True), Balancing()


def with_momentum(network: Network, state: State, share: Tensor | float) -> State:
    """Go on by a `share` of the move since the `previous` update, which this one then becomes."""
    beams = updated = state.beams
    if state.previous is not None:
        beams = fit_budget(network.links, updated + share * (updated - state.previous))
    return state.carried()._replace(beams=beams, previous=updated)
