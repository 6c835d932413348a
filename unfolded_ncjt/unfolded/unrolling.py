"""Running a model's layers by a schedule, from one start or from several that race."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..core.acceleration import Incumbent, choose
from ..core.layer_constants import TIE_MARGIN
from ..core.network import Network
from ..core.objectives import Objective
from ..core.updates import with_updated_multipliers
from .layer import Carry, State
from .schedule import Schedule
from .starts import initial_start_table, reactivated, start_rows, varied

Callback = Callable[[State, Tensor], None]
"""Is shown each state, and the best score [B] that its network has in hand."""


class Candidates(NamedTuple):
    """The starts in the race, those of each network side by side.

    Attributes:
        network: each one's copy.
        carry: where it stands.
        start: where it began.
        conditions: what its controller is told.
        incumbent: its best answer so far.
    """

    network: Network
    carry: Carry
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
        """The starts of those `numbers` [B, S] around the plain `beams`, or else those alone."""
        codes = network.weights.new_zeros(len(beams), 2)
        if numbers is not None:
            owner = torch.arange(len(beams), device=beams.device).repeat_interleave(
                numbers.shape[1]
            )
            network, numbers = network.take(owner), numbers.flatten()
            traits = start_rows(
                (initial_start_table() if table is None else table).to(network.weights), numbers
            )
            beams, codes = varied(network, beams[owner], numbers, traits), traits[:, 2:]
        told = (network.objective is Objective.MAX_MIN, left_out)
        conditions = torch.cat([*(torch.full_like(codes[:, :1], x) for x in told), codes], 1)
        return cls(network, Carry(beams), beams, conditions)

    def take(self, index: Tensor) -> "Candidates":
        """Some of them."""
        carry = Carry(*(None if field is None else field[index] for field in self.carry))  # type: ignore[arg-type]
        incumbent = self.incumbent and Incumbent(*(field[index] for field in self.incumbent))
        network = self.network.take(index)
        return Candidates(network, carry, self.start[index], self.conditions[index], incumbent)

    def with_incumbent(self, score: Tensor) -> "Candidates":
        """With the present beams held wherever their `score` beats the answer so far."""
        now, incumbent = Incumbent(self.carry.beams, score), self.incumbent
        if incumbent is not None:
            wins = score > incumbent.score * (1 + TIE_MARGIN)
            now = Incumbent(
                *(choose(wins, new, old) for new, old in zip(now, incumbent, strict=True))
            )
        return self._replace(incumbent=now)


def run_schedule(
    layers: Sequence[Callable[..., Carry]],
    candidates: Candidates,
    plan: Schedule,
    callback: Callback | None,
) -> Tensor:
    """The beams of each network's winner."""
    count = plan.steps[0].starts
    for step in plan.steps:
        state = State.of(candidates.network, candidates.carry)
        if callback is not None or step.is_answer or step.starts < count:
            candidates, scores = _scored(candidates, state, step.is_answer, count, callback)
        if step.starts < count:
            candidates, count = candidates.take(_best_places(scores, step.starts)), step.starts
            state = State.of(candidates.network, candidates.carry)
        if step.reactivates and candidates.incumbent is not None:
            beams = reactivated(candidates.network, candidates.incumbent.beams, candidates.start)
            state = State.of(candidates.network, Carry(beams))
        network = with_updated_multipliers(candidates.network, state.reception)
        carry = layers[step.layer](network, state, candidates.conditions)
        candidates = candidates._replace(network=network, carry=carry)
    if callback is None and candidates.incumbent is None and count == 1:
        return candidates.carry.beams
    state = State.of(candidates.network, candidates.carry)
    candidates, scores = _scored(candidates, state, plan.ends_selected, count, callback)
    assert candidates.incumbent is not None
    return (
        candidates.incumbent.beams
        if count == 1
        else candidates.incumbent.beams[_best_places(scores, 1)]
    )


def _scored(
    candidates: Candidates, state: State, is_answer: bool, count: int, callback: Callback | None
) -> tuple[Candidates, Tensor]:
    """The scores [B, count] are of the answers where there are any, and otherwise of the state."""
    score = state.reception.score(candidates.network).detach()
    candidates = candidates.with_incumbent(score) if is_answer else candidates
    scores = (score if candidates.incumbent is None else candidates.incumbent.score).view(-1, count)
    if callback is not None:
        callback(state, scores[:, 0] if count == 1 else scores.flatten()[_best_places(scores, 1)])
    return candidates, scores


def _best_places(scores: Tensor, kept: int) -> Tensor:
    """The flat places of the best in each row, in their order of starting."""
    places = torch.arange(scores.numel(), device=scores.device).view_as(scores)
    tie_broken = scores.nan_to_num() * (1 - TIE_MARGIN * places[:1])
    best = tie_broken.argsort(dim=1, descending=True, stable=True)[:, :kept]
    return places.gather(1, best.sort(1).values).flatten()
