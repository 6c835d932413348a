"""One step of RWMMSE-LSA. Every solver and every layer is this step under some policy."""

from ..network.budgets import PRICE_STEP
from ..network.network import Network
from .stages import (
    extrapolated,
    fitted,
    received,
    repriced,
    update_beams,
    update_multipliers,
    update_receivers,
    update_streams,
)
from .state import State


def step(network: Network, state: State, policy: "Policy") -> State:
    """Take the beams through the paper's stages, in the paper's order."""
    state = before = policy.propose(network, received(network, state))  # the sizes of the step
    state = policy.receivers(network, state)  # U = C⁻¹S and W = (I − UᴴS)⁻¹
    state = policy.multipliers(network, state)  # Q = Σ α HᴴU W UᴴH, and λ
    state = policy.beams(network, state)  # Z = (Q + λI)⁻¹ α HᴴU W
    state = extrapolated(state, before.beams)
    if state.sizes.selects:
        state = policy.select(network, state)  # each UE keeps its N_k best streams
    state = policy.accept(network, before, fitted(network, state))
    return repriced(network, state, policy.price_step)


class Policy:
    """It proposes the sizes of a step, and accepts or refuses the result. This one is the paper's.

    `policies` and `acceleration` have those of the solvers, and `unfolded.layer` the model's.
    """

    price_step = PRICE_STEP

    def propose(self, network: Network, state: State) -> State:
        """Give the state its `sizes`."""
        return state

    def receivers(self, network: Network, state: State) -> State:
        """Find the MMSE receivers `state.U` and their weights `state.W`."""
        return update_receivers(network, state)

    def multipliers(self, network: Network, state: State) -> State:
        """Form `state.Q` and `state.B`, and find the power multipliers `state.lam`."""
        return update_multipliers(network, state)

    def beams(self, network: Network, state: State) -> State:
        """Update `state.beams`. They are scaled to the budgets afterwards."""
        return update_beams(network, state)

    def select(self, network: Network, state: State) -> State:
        """Switch off all but each UE's N_k best streams. Only one layer of a model calls it."""
        return update_streams(network, state)

    def accept(self, network: Network, before: State, state: State) -> State:
        """What is carried to the next step, from the states `before` and after the update."""
        return state.carried()
