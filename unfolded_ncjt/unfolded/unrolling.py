"""Running a model's layers by a schedule, from one start or from several that race."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..core.acceleration import Held, choose
from ..core.learned import HANDICAP
from ..core.network import Network
from ..core.objectives import Objective
from ..core.updates import with_updated_multipliers
from .layer import Carry, State
from .schedule import Schedule
from .starts import first_traits, rewoken, traits_of, varied

Watcher = Callable[[State, Tensor], None]
"""Is shown each state, and the best score [B] that its network has in hand."""


class Runners(NamedTuple):
    """The starts in the race, those of each network side by side.

    Attributes:
        network: each one's copy.
        carry: where it stands.
        start: where it began.
        conditions: what its controller is told.
        held: its best answer so far.
    """

    network: Network
    carry: Carry
    start: Tensor
    conditions: Tensor
    held: Held | None = None

    @classmethod
    def entering(
        cls,
        network: Network,
        beams: Tensor,
        table: Tensor | None,
        numbers: Tensor | None,
        left_out: float,
    ) -> "Runners":
        """The starts of those `numbers` [B, S] around the plain `beams`, or else those alone."""
        codes = network.weights.new_zeros(len(beams), 2)
        if numbers is not None:
            owner = torch.arange(len(beams), device=beams.device).repeat_interleave(
                numbers.shape[1]
            )
            network, numbers = network.take(owner), numbers.flatten()
            traits = traits_of(
                (first_traits() if table is None else table).to(network.weights), numbers
            )
            beams, codes = varied(network, beams[owner], numbers, traits), traits[:, 2:]
        told = (network.objective is Objective.MAX_MIN, left_out)
        conditions = torch.cat([*(torch.full_like(codes[:, :1], x) for x in told), codes], 1)
        return cls(network, Carry(beams), beams, conditions)

    def take(self, index: Tensor) -> "Runners":
        """Some of them."""
        carry = Carry(*(None if field is None else field[index] for field in self.carry))  # type: ignore[arg-type]
        held = self.held and Held(*(field[index] for field in self.held))
        network = self.network.take(index)
        return Runners(network, carry, self.start[index], self.conditions[index], held)

    def defending(self, score: Tensor) -> "Runners":
        """With the present beams held wherever their `score` beats the answer so far."""
        now, held = Held(self.carry.beams, score), self.held
        if held is not None:
            wins = score > held.score * (1 + HANDICAP)
            now = Held(*(choose(wins, new, old) for new, old in zip(now, held, strict=True)))
        return self._replace(held=now)


def race(
    layers: Sequence[Callable[..., Carry]], runners: Runners, plan: Schedule, watch: Watcher | None
) -> Tensor:
    """The beams of each network's winner."""
    count = plan.steps[0].starts
    for step in plan.steps:
        state = State.of(runners.network, runners.carry)
        if watch is not None or step.defends or step.starts < count:
            runners, scores = _scored(runners, state, step.defends, count, watch)
        if step.starts < count:
            runners, count = runners.take(_leaders(scores, step.starts)), step.starts
            state = State.of(runners.network, runners.carry)
        if step.wakes and runners.held is not None:
            beams = rewoken(runners.network, runners.held.beams, runners.start)
            state = State.of(runners.network, Carry(beams))
        network = with_updated_multipliers(runners.network, state.reception)
        carry = layers[step.layer](network, state, runners.conditions)
        runners = runners._replace(network=network, carry=carry)
    if watch is None and runners.held is None and count == 1:
        return runners.carry.beams
    state = State.of(runners.network, runners.carry)
    runners, scores = _scored(runners, state, plan.ends_selected, count, watch)
    assert runners.held is not None
    return runners.held.beams if count == 1 else runners.held.beams[_leaders(scores, 1)]


def _scored(
    runners: Runners, state: State, is_answer: bool, count: int, watch: Watcher | None
) -> tuple[Runners, Tensor]:
    """The scores [B, count] are of the answers where there are any, and otherwise of the state."""
    score = state.reception.score(runners.network).detach()
    runners = runners.defending(score) if is_answer else runners
    scores = (score if runners.held is None else runners.held.score).view(-1, count)
    if watch is not None:
        watch(state, scores[:, 0] if count == 1 else scores.flatten()[_leaders(scores, 1)])
    return runners, scores


def _leaders(scores: Tensor, kept: int) -> Tensor:
    """The flat places of the best in each row, in their order of starting."""
    places = torch.arange(scores.numel(), device=scores.device).view_as(scores)
    handicapped = scores.nan_to_num() * (1 - HANDICAP * places[:1])
    best = handicapped.argsort(dim=1, descending=True, stable=True)[:, :kept]
    return places.gather(1, best.sort(1).values).flatten()
