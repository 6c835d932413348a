"""Running a model's layers by a schedule, from one start or by successive halving of several."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..iteration.iterates import Incumbent
from ..iteration.layer_constants import FINAL_UPDATES, LAYER_PRICE_STEP, TIE_MARGIN
from ..iteration.step import balancing_update
from ..iteration.updates import with_updated_multipliers
from ..network.network import Network
from ..network.objectives import Objective
from ..network.repricing import repriced, with_prices, without_prices
from ..numerics.indexing import choose, taken
from ..support.tracing import constant
from .layer import Iterate, State
from .schedule import Schedule
from .starts import INITIAL_STARTS, reactivated, start_rows, varied

Callback = Callable[[State, Tensor], None]
"""It is called with each state, and with the best score [B] that each network has so far."""


class Candidates(NamedTuple):
    """The starts that are still running, as one batch in which those of a network are adjacent.

    Attributes:
        network: a copy of its network for each candidate.
        iterate: each candidate's current beams.
        start: the beams that it began with.
        conditions: the conditions of its layers.
        incumbent: its best answer so far, once there is one. It includes no budget prices.
    """

    network: Network
    iterate: Iterate
    start: Tensor
    conditions: Tensor
    incumbent: Incumbent | None = None

    @classmethod
    def initial(
        cls,
        network: Network,
        beams: Tensor,
        table: Tensor | None,
        numbers: Tensor | None,
        left_out: float,
    ) -> "Candidates":
        """Vary the plain `beams` into the starts of these `numbers` [B, S], if any are given.

        Here B counts the networks, and not the rows of their samples.
        """
        codes = network.weights.new_zeros(len(beams), 2)
        if numbers is not None:
            samples = network.samples
            owner = torch.arange(len(numbers), device=beams.device)
            owner = samples.rows_of(owner.repeat_interleave(numbers.shape[1]))
            network, numbers = (
                network.take(owner),
                numbers.flatten().repeat_interleave(samples.total),
            )
            if table is None:
                table = constant(INITIAL_STARTS, beams, network.weights.dtype)
            rows = start_rows(table.to(network.weights), numbers)
            beams, codes = varied(network, beams[owner], numbers, rows), rows[:, 2:]
        of_run = (network.objective is Objective.MAX_MIN, left_out)
        conditions = torch.cat([*(torch.full_like(codes[:, :1], x) for x in of_run), codes], 1)
        network, iterate = after_layer(network, Iterate(beams), is_last=False)
        return cls(network, iterate, beams, conditions)

    def take(self, index: Tensor) -> "Candidates":
        """The candidates at `index`."""
        iterate = Iterate(*(None if x is None else taken(x, index) for x in self.iterate))  # type: ignore[arg-type]
        incumbent = self.incumbent and Incumbent(*(taken(x, index) for x in self.incumbent))
        start, conditions = taken(self.start, index), taken(self.conditions, index)
        return Candidates(self.network.take(index), iterate, start, conditions, incumbent)

    def with_incumbent(self, beams: Tensor, score: Tensor) -> "Candidates":
        """Make the `beams` the incumbent wherever their `score` beats it."""
        new, old = Incumbent(beams, score), self.incumbent
        if old is not None:
            wins = score > old.score * (1 + TIE_MARGIN)
            new = Incumbent(choose(wins, new.beams, old.beams), choose(wins, score, old.score))
        return self._replace(incumbent=new)


def run_schedule(
    layers: Sequence[Callable[..., Iterate]],
    candidates: Candidates,
    plan: Schedule,
    callback: Callback | None,
) -> Tensor:
    """Run the `plan`, and return the beams of each network's best candidate."""
    count, rows_of = plan.steps[0].starts, candidates.network.samples.rows_of
    for number, step in enumerate(plan.steps, 1):
        state = State.of(candidates.network, candidates.iterate)
        if callback is not None or step.is_answer or step.starts < count:
            candidates, scores = _scored(candidates, state, step.is_answer, count, callback)
        if step.starts < count:
            candidates = candidates.take(rows_of(best_candidates(scores, step.starts)))
            count = step.starts
            state = State.of(candidates.network, candidates.iterate)
        if step.reactivates and candidates.incumbent is not None:
            best = with_prices(candidates.network, candidates.incumbent.beams)
            beams = reactivated(candidates.network, best, candidates.start)
            state = State.of(candidates.network, Iterate(beams))
        network, _ = with_updated_multipliers(candidates.network, state.reception)
        iterate = layers[step.layer](network, state, candidates.conditions)
        network, iterate = after_layer(network, iterate, number == len(plan.steps))
        candidates = candidates._replace(network=network, iterate=iterate)
    if callback is None and candidates.incumbent is None and count == 1:
        return without_prices(candidates.network, candidates.iterate.beams)
    state = State.of(candidates.network, candidates.iterate)
    candidates, scores = _scored(candidates, state, plan.ends_selected, count, callback)
    assert candidates.incumbent is not None
    beams = candidates.incumbent.beams
    return beams if count == 1 else beams[rows_of(best_candidates(scores, 1))]


def after_layer(network: Network, iterate: Iterate, is_last: bool) -> tuple[Network, Iterate]:
    """Move the prices of any shared budgets, and scale the beams down to those.

    A layer's own steps shift power between the budgets, so the last layer ends with plain updates
    at the new prices. They leave little to be scaled down.
    """
    if network.budgets is None:
        return network, iterate
    network, beams, previous = repriced(network, iterate.beams, iterate.previous, LAYER_PRICE_STEP)
    if not is_last:
        return network, Iterate(beams, previous, iterate.memory)
    for _ in range(FINAL_UPDATES):
        network, beams, _ = repriced(network, balancing_update(network, beams))
    return network, Iterate(beams)


def _scored(
    candidates: Candidates, state: State, is_answer: bool, count: int, callback: Callback | None
) -> tuple[Candidates, Tensor]:
    """Update the incumbents. The scores [B, count] are theirs, or the state's if there are none."""
    network = candidates.network
    score = state.reception.score(network).detach()
    if is_answer:
        candidates = candidates.with_incumbent(without_prices(network, state.iterate.beams), score)
    score = score if candidates.incumbent is None else candidates.incumbent.score
    scores = score[:: network.samples.total].reshape(-1, count)
    if callback is not None:
        best = scores[:, 0] if count == 1 else scores.flatten()[best_candidates(scores, 1)]
        callback(state, best.repeat_interleave(network.samples.total))
    return candidates, scores


def best_candidates(scores: Tensor, kept: int) -> Tensor:
    """The flat indices of the `kept` best in each row of `scores`, in their order of starting."""
    places = torch.arange(scores.numel(), device=scores.device).view_as(scores)
    tie_broken = scores.nan_to_num() * (1 - TIE_MARGIN * places[:1])
    best = tie_broken.argsort(dim=1, descending=True, stable=True)[:, :kept]
    return places.gather(1, best.sort(1).values).flatten()
