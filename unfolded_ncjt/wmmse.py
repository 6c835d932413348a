"""The stages of RWMMSE-LSA as differentiable functions, for a model that you write from scratch.

`set_up` reduces a problem once, and `lift` turns the last state into feasible precoders. Between
them, run `receivers`, `multipliers` and `beams` in that order as often as you like, and `select`
once after `beams`. Each returns a new `State`, in which `State.replace` puts terms of your own.
They serve every kind of problem.
"""

from typing import Any

from torch import Tensor

from .iteration import stages
from .iteration.starts import eigenbeams, regularised_zf
from .iteration.state import State, after
from .iteration.streams import strongest_streams
from .network.budgets import PRICE_STEP
from .network.network import Network
from .network.objectives import Objective
from .network.powers import fit_budget
from .network.priced_beams import feasible
from .problem.problem import Problem, require_problem, serving_links
from .problem.rows import by_subband, in_rows, to_rows
from .scoring.rates import for_linear_receivers
from .solvers.method import checked_start
from .support.checks import InputError
from .support.settings import in_full_precision
from .support.tracing import is_readable
from .unfolded.model import set_up_layers

__all__ = ["Network", "State", "beams", "lift", "multipliers", "receivers", "select", "set_up"]


@in_full_precision
def set_up(
    problem: Problem, objective: str = "sum", precision: str = "double", start: Any = None
) -> tuple[Network, State]:
    """Normalise and reduce the networks of a problem, and form their first beams.

    Args:
        problem: One network, or a batch of them.
        objective: "sum", "proportional" or "max-min". It sets the weights α of each step.
        precision: That of the arithmetic: "double", or "single" for SNRs up to about 40 dB.
        start: Precoders to begin with, of which each UE keeps its N_k strongest streams. By
            default it is regularised zero-forcing with every candidate stream on.

    Returns:
        The constant `Network`, and the first `State`.
    """
    require_problem(problem)
    if isinstance(start, str):
        raise InputError(f"start must be precoders, not {start!r}")
    if (start := checked_start(start, problem, None)) is not None:
        start = to_rows(problem, start)
    goal = Objective.named(objective)
    network, reduction, first = set_up_layers(in_rows(problem), precision, goal, start)
    first = regularised_zf(network, eigenbeams(network)) if first is None else first
    state = State.at(network, feasible(network, first))
    return network._replace(origin=(problem, reduction)), state


@in_full_precision
def receivers(network: Network, state: State) -> State:
    """Begin a step: scale the beams to the budgets, and find `state.U` and `state.W`."""
    has_stepped = state.receivers is not None
    state = stages.fitted(network, state.carried())
    state = stages.received(network, stages.repriced(network, state, PRICE_STEP * has_stepped))
    return stages.update_receivers(network, stages.with_updated_multipliers(network, state)[0])


@in_full_precision
def multipliers(network: Network, state: State) -> State:
    """Form `state.Q` and `state.B`, and find the least `state.lam` that meets the budgets.

    It is exact and implicitly differentiated where each AP has one budget to itself. Where APs,
    antennas or samples share budgets, it is the estimate from the KKT conditions.
    """
    return stages.update_multipliers(network, state.sized(may_wait=False))


@in_full_precision
def beams(network: Network, state: State, stride: Tensor | float | None = None) -> State:
    r"""Update the beams to :math:`Z = (Q + \lambda I)^{-1} B`.

    Args:
        network: The networks.
        state: Their state after `multipliers`.
        stride: The θ of a long stride, from 0 to below 1, which broadcasts to [B, K]. It removes
            that share of the update's damping. By default the update is the paper's.
    """
    if stride is not None:
        strides = stride if isinstance(stride, Tensor) else network.weights.new_full((), stride)
        shape = network.weights.shape
        if strides.ndim > 2 or any(
            n not in (1, m) for n, m in zip(strides.shape[::-1], shape[::-1], strict=False)
        ):
            raise InputError(
                f"stride has shape {list(strides.shape)}, but must broadcast to {list(shape)}"
            )
        if is_readable(strides) and not ((strides >= 0) & (strides < 1)).all():
            raise InputError("stride must be at least 0 and below 1")
        state = state.sized(stride=strides.to(network.weights).expand(shape))
    return stages.update_beams(network, state)


@in_full_precision
def select(network: Network, state: State) -> State:
    """Switch off all but each UE's N_k best streams, by the paper's linear stream allocation."""
    return stages.update_streams(network, state)


@in_full_precision
def lift(network: Network, state: State) -> Tensor:
    """Turn the beams into precoders that meet all the problem's constraints.

    A UE that still has more than N_k streams keeps the strongest.

    Returns:
        The precoders, in the shape and the precision that `solve` gives them.
    """
    problem, reduction = after("set_up", network.origin)
    sent = fit_budget(network.links, strongest_streams(network, state.beams))
    rows, sent = in_rows(problem), feasible(state.on(network), sent)
    precoders = reduction.lift(sent, state.budget_prices).to(problem.channels.dtype)
    precoders = by_subband(problem, for_linear_receivers(rows, precoders, serving_links))
    return precoders if problem.batched else precoders[0]
