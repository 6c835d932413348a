"""Running a model's layers by a schedule, from one start or by successive halving of several.

The starts that are still running are the candidates. They form one batch, in which those of a
network are adjacent.
"""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from ..iteration.layer_constants import FINAL_UPDATES, LAYER_PRICE_STEP, TIE_MARGIN
from ..iteration.policies import BALANCING
from ..iteration.stages import received, repriced, score_at
from ..iteration.state import State
from ..iteration.step import step
from ..network.network import Network
from ..network.objectives import Objective
from ..numerics.indexing import taken
from ..support.tracing import constant
from .schedule import Schedule
from .starts import INITIAL_STARTS, reactivated, start_rows, varied

Callback = Callable[[Network, State, Tensor], None]
"""It is called with each state, and with the best score [B] that each network has so far."""


def initial_candidates(
    network: Network, beams: Tensor, table: Tensor | None, numbers: Tensor | None, plan: Schedule
) -> tuple[Network, State]:
    """Vary the plain `beams` into the starts of these `numbers` [B, S], if any are given.

    Here B counts the networks, and not the rows of their samples.
    """
    codes = network.weights.new_zeros(len(beams), 2)
    if numbers is not None:
        samples = network.samples
        owner = torch.arange(len(numbers), device=beams.device)
        owner = samples.rows_of(owner.repeat_interleave(numbers.shape[1]))
        network, numbers = network.take(owner), numbers.flatten().repeat_interleave(samples.total)
        if table is None:
            table = constant(INITIAL_STARTS, beams, network.weights.dtype)
        rows = start_rows(table.to(network.weights), numbers)
        beams, codes = varied(network, beams[owner], numbers, plan.backoff * rows), rows[:, 2:]
    of_run = (network.objective is Objective.MAX_MIN, plan.left_out)
    conditions = torch.cat([*(torch.full_like(codes[:, :1], x) for x in of_run), codes], 1)
    return network, State.at(network, beams)._replace(conditions=conditions)


def run_schedule(
    layers: Sequence[Callable[[Network, State], State]],
    network: Network,
    state: State,
    plan: Schedule,
    callback: Callback | None,
) -> State:
    """Run the `plan`, and return the answer of each network's best candidate."""
    count, rows_of, start = plan.steps[0].starts, network.samples.rows_of, state.beams
    state = repriced(network, state, LAYER_PRICE_STEP)
    for entry in plan.steps:
        if callback is not None or entry.is_answer or entry.starts < count or plan.guarded:
            is_answer = entry.is_answer or (plan.guarded and needs_no_selection(network))
            state, scores = _scored(network, state, is_answer, count, callback)
        if entry.starts < count:
            count, kept = entry.starts, rows_of(best_candidates(scores, entry.starts))
            network, state, start = network.take(kept), state.take(kept), taken(start, kept)
        if entry.reactivates and state.best is not None:
            state = state.with_beams(reactivated(network, state.best, start))
            state = state._replace(previous=None, memory=())
        state = layers[entry.layer](network, state)
    state = balanced(network, state)
    if callback is not None or state.best is not None or count > 1:
        is_answer = plan.ends_selected or (plan.guarded and needs_no_selection(network))
        state, scores = _scored(network, state, is_answer, count, callback)
    state = state.answer()
    return state if count == 1 else state.take(rows_of(best_candidates(scores, 1)))


def needs_no_selection(network: Network) -> Tensor:
    """The networks [B] whose beams are always within the stream limits."""
    has_one_link = network.links.used.sum(2) <= 1
    return (has_one_link & (network.stream_limit == network.ue_antennas)).all(1)


def balanced(network: Network, state: State) -> State:
    """End a run under shared budgets with plain updates, which leave little to be scaled down.

    They are needed because a layer's own steps shift power between the budgets.
    """
    for _ in range(0 if network.budgets is None else FINAL_UPDATES):
        state = step(network, state._replace(previous=None, memory=()), BALANCING)
    return state


def _scored(
    network: Network, state: State, is_answer: Tensor | bool, count: int, callback: Callback | None
) -> tuple[State, Tensor]:
    """Update the incumbents. The scores [B, count] are theirs, or the state's if there are none."""
    state = received(network, state)
    score = score_at(network, state)
    if is_answer is not False:
        offered = score if is_answer is True else torch.where(is_answer, score, -1)
        state = state.with_best(offered, TIE_MARGIN)
    if state.best_score is not None:
        score = torch.where(state.best_score < 0, score, state.best_score)
    scores = score[:: network.samples.total].reshape(-1, count)
    if callback is not None:
        best = scores[:, 0] if count == 1 else scores.flatten()[best_candidates(scores, 1)]
        callback(network, state, best.repeat_interleave(network.samples.total))
    return state, scores


def best_candidates(scores: Tensor, kept: int) -> Tensor:
    """The flat indices of the `kept` best in each row of `scores`, in their order of starting."""
    places = torch.arange(scores.numel(), device=scores.device).view_as(scores)
    tie_broken = scores.nan_to_num() * (1 - TIE_MARGIN * places[:1])
    best = tie_broken.argsort(dim=1, descending=True, stable=True)[:, :kept]
    return places.gather(1, best.sort(1).values).flatten()
