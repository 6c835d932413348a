"""The one place where the solvers' work goes to torch or to the compiled path."""

from collections.abc import Callable

import torch
from torch import Tensor

from .. import native
from ..iteration import benefits, new_streams
from ..iteration.acceleration import SAFEGUARDED, Accelerated, is_inexact
from ..iteration.benefits import BenefitAndCost
from ..iteration.new_streams import NewStreams
from ..iteration.policies import PLAIN
from ..iteration.stages import received, reception_at, score_at
from ..iteration.state import State
from ..iteration.step import Policy, step
from ..network.network import Network
from ..network.objectives import Objective
from ..network.priced_beams import feasible

Iteration = Callable[[Network, State, int], tuple[State, Tensor]]
"""Runs that many iterations, and also returns the score [B, count] after each, in nats.

Every iterative method has one. It sets the state's `score` to NaN where it has failed.
"""


def advance(policy: Policy, network: Network, state: State, count: int) -> tuple[State, Tensor]:
    """The `Iteration` of a `policy`.

    The score may fall while dual variables settle. A safeguarded run then keeps an incumbent, and
    its history is the incumbent's.
    """
    if policy is PLAIN and is_inexact(network):
        policy = SAFEGUARDED
    has_duals = network.objective is Objective.MAX_MIN or network.budgets is not None
    if isinstance(policy, Accelerated) and has_duals and state.best is None:
        none_yet = torch.full_like(network.weights[:, 0], -1)
        state = state._replace(best=state.beams, best_score=none_yet)
    return (native.advance if network.backend == "native" else _advance)(
        policy, network, state, count
    )


def _advance(policy: Policy, network: Network, state: State, count: int) -> tuple[State, Tensor]:
    if not state.memory and (network.budgets is not None or state.best is not None):
        state = received(network, state.with_beams(feasible(state.on(network), state.beams)))
        if state.best is not None:
            state = state.with_best(score_at(network, state))
    scores = []
    for _ in range(count):
        state = received(network, step(network, state, policy))
        score = score_at(network, state)
        if state.best is not None:
            state = state.with_best(score)._replace(score=score)
        scores.append(score if state.best_score is None else state.best_score)
    return state if isinstance(policy, Accelerated) else state.answer(), torch.stack(scores, 1)


def rates_at(network: Network, state: State) -> Tensor:
    """The rates [B, K] in nats, without a gradient."""
    if network.backend == "native":
        return native.benefit_and_cost(network, state).rates
    with torch.no_grad():
        return reception_at(received(network, state)).rates()


def benefit_and_cost(network: Network, state: State) -> BenefitAndCost:
    """See `iteration.benefits`."""
    return (native if network.backend == "native" else benefits).benefit_and_cost(network, state)


def best_new_streams(network: Network, state: State) -> NewStreams:
    """See `iteration.new_streams`."""
    return (native if network.backend == "native" else new_streams).best_new_streams(network, state)
